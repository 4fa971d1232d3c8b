//! The phrases that a block can name: those of a base dictionary, and after them those of a layer, if any.

use std::sync::{Arc, OnceLock};

use super::base::Dictionary;
use super::layer::Layer;
use super::phrases::Phrases;
use crate::error::Result;

/// One reader's view of a dictionary. It is cheap to clone.
#[derive(Clone)]
pub struct Phrasebook {
    pub base: Arc<Dictionary>,
    pub layer: Option<Arc<Layer>>,
    /// The texts of all the layer's rules. Without them, each look-up expands the rules that it needs.
    expansion: OnceLock<Arc<Phrases>>,
}

impl Phrasebook {
    /// The phrases of a base dictionary alone.
    pub fn plain(base: Arc<Dictionary>) -> Phrasebook {
        Phrasebook { base, layer: None, expansion: OnceLock::new() }
    }

    pub fn new(base: Arc<Dictionary>, layer: Option<Arc<Layer>>) -> Result<Phrasebook> {
        if let Some(layer) = &layer {
            layer.check_base(&base.header)?;
        }
        Ok(Phrasebook { layer, ..Phrasebook::plain(base) })
    }

    /// Supplies an expansion that was made earlier from the same layer and the same base.
    pub fn with_expansion(self, expansion: Option<Arc<Phrases>>) -> Phrasebook {
        Phrasebook { expansion: expansion.map(OnceLock::from).unwrap_or_default(), ..self }
    }

    pub fn len(&self) -> usize {
        self.base.header.phrases as usize + self.layer.as_ref().map_or(0, |layer| layer.rules.len)
    }

    /// Expands and checks all the rules of the base and of the layer, unless that has been done.
    pub fn expand(&self) -> Result<()> {
        let base = self.base.phrases()?;
        if let Some(layer) = self.layer.as_ref().filter(|_| self.has_unexpanded_layer()) {
            let phrases = layer.rules.expand(base)?;
            self.expansion.get_or_init(|| phrases.into());
        }
        Ok(())
    }

    pub(super) fn expansion(&self) -> Option<&Phrases> {
        self.expansion.get().map(Arc::as_ref)
    }

    pub fn has_unexpanded_layer(&self) -> bool {
        self.layer.is_some() && self.expansion.get().is_none()
    }

    /// All the phrases, as one base dictionary.
    pub(crate) fn joined(&self) -> Result<Arc<Dictionary>> {
        self.expand()?;
        let Some(layer) = self.expansion() else { return Ok(Arc::clone(&self.base)) };
        Ok(Arc::new(Dictionary::of_phrases(Phrases::new(self.base.phrases()?.iter().chain(layer.iter())))))
    }
}
