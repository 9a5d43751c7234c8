"""Short runnable models. They ship with the package as its examples."""
