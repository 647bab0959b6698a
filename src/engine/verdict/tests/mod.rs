//! Tests of the evaluator.

mod detection_times;
mod partial_outages;
mod rounds;
mod trial;
