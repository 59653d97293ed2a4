//! The gateway's front: HTTP, signatures, the S3, SNS and admin APIs, and the command line.

mod admin;
mod auth;
pub mod cli;
mod gateway;
mod http;
mod monitor;
mod s3;
mod sns;
mod xml;

#[cfg(any(test, fuzzing))]
pub mod parsers;
#[cfg(test)]
mod tests;
