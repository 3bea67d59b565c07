# Settings for builds of anything but this checkout. They share one folder and are unoptimised, since
# compiling is nearly all of their time.
# shellcheck shell=bash

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-${root:?}/target}/unoptimised
export CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false
