//! Model checks of what threads share.
