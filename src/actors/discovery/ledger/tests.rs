//! The ledger against a model catalog.
