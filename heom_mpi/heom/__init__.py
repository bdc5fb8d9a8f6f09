"""One solve on one hierarchy: from the modes of a bath to the steady state and G.

solve/                   has ``ImpuritySolver``, which calls the others
impurity/                states the problem, its symmetries and its equations
truncation/, selection/  make the hierarchy finite
hierarchy/               numbers the unknowns, and builds Lambda
steady/                  solves for the steady state
frequencies/             solves the points of G, and joins them by curves
currents/                has a dot's flows, and their linear response
dynamics/                propagates a driven hierarchy in time
response/                has other correlation functions, and G's static response
"""
