"""The H2 problem on sparse stacks, for a network whose signals flow along a forest.

T1, T2, T3 and Q are then matrices of `lti.forest`. So are the triangular factors of the weights, in
``|T2 Q T3| = |A Q L|``. A network that is no forest is embedded in one. One that converges on its roots is transposed.
"""
