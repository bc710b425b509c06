//! The `onceflow` binary.

fn main() {}
