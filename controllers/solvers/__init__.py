"""The solvers of the OPF problem: the paper's barrier step, the primal-dual step, gradient methods, and exact ones."""
