"""One solve: stopping, the best x, restarts, and the choice of form. Python decides here, and seldom."""
