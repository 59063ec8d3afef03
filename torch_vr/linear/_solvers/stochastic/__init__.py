"""Methods that step on random samples: SAGA, SVRG and dual coordinate ascent."""
