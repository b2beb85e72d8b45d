"""Our GSIMs, and the engine's GSIMs as their backbones."""
