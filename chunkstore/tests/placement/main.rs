//! The balancer and the other functions of the map, through their public interface.

mod bounds;
mod cluster;
mod queries;
mod rules;
