"""The safety campaign: attacks on the guarantee, on true plants that a plant file allows."""
