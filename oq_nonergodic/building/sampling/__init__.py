"""Step 2, sample: joint posterior draws of the terms over the domain, and their exact moments."""
