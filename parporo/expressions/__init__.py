"""Data as expression graphs: parsed, differentiated, bounded and sampled."""
