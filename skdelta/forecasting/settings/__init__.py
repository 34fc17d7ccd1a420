"""The user's parameters, and the choices that are made where they are left open."""
