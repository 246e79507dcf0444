//! The job that every supervisor runs, and the bare spawn loops that serve as the baseline, `Peer::Floor`.
//!
//! This is a program of its own, which `rig` compiles. It is static and has no Rust `main`, so that
//! starting it costs little more than the `exec`.
#![no_main]

use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::fs::File;
use std::io::Write;
use std::os::fd::FromRawFd;
use std::ptr::null;
use std::time::{Duration, Instant};

const CLOCK_MONOTONIC: c_int = 1;

unsafe extern "C" {
    fn clock_gettime(clock: c_int, time: &mut [c_long; 2]) -> c_int;
    fn clone(run: extern "C" fn() -> c_int, stack: *mut u128, flags: c_int, argument: *const c_void) -> c_int;
    fn pause() -> c_int;
    fn wait(status: &mut c_int) -> c_int;
    fn posix_spawn(
        pid: &mut c_int,
        path: *const c_char,
        actions: *const c_void,
        attributes: *const c_void,
        arguments: *const *const c_char,
        environment: *const *const c_char,
    ) -> c_int;
}

/// Appends the pid and the time to the file in `STAMPS`, in one write.
fn stamp() {
    let mut time = [0; 2];
    // SAFETY: a timespec is two longs.
    unsafe { clock_gettime(CLOCK_MONOTONIC, &mut time) };
    let record = [u64::from(std::process::id()), time[0] as u64 * 1_000_000_000 + time[1] as u64];
    let mut file = File::options().append(true).open(std::env::var_os("STAMPS").unwrap()).unwrap();
    file.write_all(record.map(u64::to_ne_bytes).as_flattened()).unwrap();
}

/// Prints lines of 100 bytes, in writes that fit a pipe.
fn print(mut lines: usize) {
    let block = [[b'x'; 99].as_slice(), b"\n"].concat().repeat(640);
    // SAFETY: nothing else here uses standard output.
    let mut output = unsafe { File::from_raw_fd(1) };
    while lines > 0 {
        let now = lines.min(640);
        output.write_all(&block[..now * 100]).unwrap();
        lines -= now;
    }
    std::mem::forget(output);
}

/// Gives the supervisor `rate` children a second that it has not started, as orphans are. They are made with
/// CLONE_PARENT and share our memory, because a double fork for each would need more CPU than the machine has.
fn breed(rate: usize) {
    const CLONE_VM_VFORK_PARENT: c_int = 0xc100;
    extern "C" fn end() -> c_int {
        0
    }
    let (start, mut stack, mut tally) = (Instant::now(), [0; 1024], File::create("hundreds").unwrap());
    for hundreds in 1.. {
        // SAFETY: CLONE_VFORK suspends this process while the child, which only returns, uses `stack`.
        (0..100).for_each(|_| {
            assert!(unsafe { clone(end, stack.as_mut_ptr_range().end, CLONE_VM_VFORK_PARENT, null()) } > 0)
        });
        tally.write_all(b".").unwrap();
        std::thread::sleep((Duration::from_secs(100 * hundreds) / rate as u32).saturating_sub(start.elapsed()));
    }
}

#[unsafe(no_mangle)]
extern "C" fn main(count: c_int, arguments: *const *const c_char, environment: *const *const c_char) -> c_int {
    // SAFETY: the C runtime passes `count` strings.
    let word =
        |index| (index < count).then(|| unsafe { CStr::from_ptr(*arguments.add(index as usize)) }.to_str().unwrap());
    let number = || word(2).unwrap().parse::<usize>().unwrap();
    let spawn = |mode: &CStr| {
        // SAFETY: both lists end with a null pointer, and outlive the call.
        let error = unsafe {
            posix_spawn(&mut 0, *arguments, null(), null(), [*arguments, mode.as_ptr(), null()].as_ptr(), environment)
        };
        assert_eq!(error, 0, "posix_spawn failed");
    };
    // SAFETY: the status goes to a live integer.
    let reap = || unsafe { wait(&mut 0) };

    match word(1) {
        Some("once") => {
            stamp();
            return 0;
        }
        Some("print") => {
            stamp();
            print(number());
            stamp();
        }
        Some("breed") => {
            stamp();
            breed(number());
        }
        Some("chain") => (0..number()).for_each(|_| {
            spawn(c"once");
            reap();
        }),
        Some("spawn") => {
            (0..number()).for_each(|_| spawn(c"serve"));
            while reap() > 0 {
                spawn(c"serve");
            }
        }
        // s6 passes the service's name, and runit and nitro nothing.
        _ => stamp(),
    }
    // SAFETY: `pause` takes no argument.
    unsafe { pause() }
}
