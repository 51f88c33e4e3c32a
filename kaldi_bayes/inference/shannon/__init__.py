"""Shannon (2008): transform-marginalised bounds, and Gibbs sampling."""
