//! The protocol of Valkey Cluster, as a state machine with no sockets and no clock.
