"""The algorithms of Ren and Bai (arXiv:2011.06855), short and pure, named as in the paper."""
