"""The table estimate ∇f_B(x) − mean_B(v) + mean(v), with a stored gradient vᵢ for each sample."""
