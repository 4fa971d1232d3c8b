"""Restores delta-coded numbers (section 5.4)."""

import re

WINDOW = 4096


def restore_numbers(text: bytes, fields: bytes) -> bytes:
    out = bytearray(text)
    for start in range(0, len(text) if fields else 0, WINDOW):
        window = text[start : start + WINDOW]
        last = dict[int, int]()
        for run in re.finditer(rb"[0-9]+", window):
            at = run.start()
            length = len(run[0])
            if at < 4 or length > 18:
                continue
            context = int.from_bytes(re.sub(rb"[0-9]", b"0", window[at - 4 : at]), "little")
            field = (context + (length << 24)) * 0x9E3779B1 % 2**32 >> 24
            if field in fields:
                last[field] = (last.get(field, 0) + int(run[0])) % 10**length
                out[start + at : start + at + length] = b"%0*d" % (length, last[field])
    return bytes(out)
