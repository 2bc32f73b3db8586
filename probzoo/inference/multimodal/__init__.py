"""Pop-SAMC on a continuous target, with all of its settings found by a pilot run."""
