"""Our solver: starts, a quadratic model, an element step, a state search and a precoder."""
