"""Multi-resolution functional ANOVA."""
