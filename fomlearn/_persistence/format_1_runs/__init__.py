"""How run models of format 1 measure a peak. It is frozen, so that they keep their results."""
