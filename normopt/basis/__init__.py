"""The functions that span Q, their poles, and the frequency grid on which they are sampled."""
