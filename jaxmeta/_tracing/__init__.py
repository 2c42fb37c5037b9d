"""Records of traced JAX programs (jaxprs), and questions about them. No ecology."""
