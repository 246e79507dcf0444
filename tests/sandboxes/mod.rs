//! Places where the kernel refuses calls, or hides what it knows: seccomp profiles, `hidepid` and gVisor.

mod gvisor;
mod refusals;
