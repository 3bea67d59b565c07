//! The attribute macros of the rdma-kv runtime. Use them through `rdma-kv` or `rdma-kv-runtime`.
//!
//! A macro cannot learn which crate re-exported it, so each comes in two forms that differ only in
//! the crate that the expansion names.

mod entry;

use proc_macro::TokenStream;
use syn::parse_quote;

use self::entry::{Kind, expand};

/// Runs an `async fn` on a new runtime, as core 0, and shuts the runtime down when it returns.
///
#[doc = include_str!("options.md")]
#[proc_macro_attribute]
pub fn main(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(Kind::Main, parse_quote!(::rdma_kv_runtime), options, item)
}

/// Runs an `async fn` as a test, on a runtime of its own.
///
#[doc = include_str!("options.md")]
#[proc_macro_attribute]
pub fn test(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(Kind::Test, parse_quote!(::rdma_kv_runtime), options, item)
}

/// Runs an `async fn` on a new runtime, as core 0, and shuts the runtime down when it returns.
///
#[doc = include_str!("options.md")]
#[proc_macro_attribute]
pub fn kv_main(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(Kind::Main, parse_quote!(::rdma_kv), options, item)
}

/// Runs an `async fn` as a test, on a runtime of its own.
///
#[doc = include_str!("options.md")]
#[proc_macro_attribute]
pub fn kv_test(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(Kind::Test, parse_quote!(::rdma_kv), options, item)
}
