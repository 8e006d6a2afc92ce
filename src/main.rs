//! The `sast` command. All of it is in the library, where tests reach it.

/// Faster than the system's allocator, with no header on each block. And what one thread frees of a restore that
/// another made can be used again, or given back.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    sast::internal::main()
}
