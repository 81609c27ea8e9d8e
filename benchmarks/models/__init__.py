"""Problems with a known evidence, and the same models in other libraries."""
