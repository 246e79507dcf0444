//! The binary's size, and the image that the project's Dockerfile makes of it.

use super::engine::{Image, installed, static_binary};

#[test]
#[ignore = "needs the static binary"]
fn the_static_binary_stays_under_ten_mb() {
    let size = static_binary().metadata().unwrap().len();
    assert!(size < 10_000_000, "{size} bytes");
}

#[test]
#[ignore = "needs Docker and the static binary"]
fn the_binary_supervises_in_an_image_that_holds_nothing_else() {
    let image = Image::of_project(&static_binary()).unwrap();
    let ran = image.run(&[], &["--", "/pilotlight", "-version"]);
    assert!(ran.stderr.is_empty() && ran.ok().starts_with("Version: "));
    image.run(&[], &["--", "sh"]).fails(127, &["sh: not found"]);

    let config = "{jobs: [{name: 'tick', exec: '/pilotlight -version', user: 7, restarts: 'never', essential: true,
                           when: {cron: '* * * * * *', timezone: 'Europe/Berlin'}}]}";
    assert!(image.run(&[], &["-config", config]).ok().contains("Version: "));
}

#[test]
#[ignore = "needs Docker"]
fn the_dockerfile_refuses_a_dynamic_binary() {
    let Err(ran) = Image::of_project(&installed("true")) else { panic!("the image was built") };
    assert!(ran.stderr.contains("/pilotlight -version"), "{ran:?}");
}
