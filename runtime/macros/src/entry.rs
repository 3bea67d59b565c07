//! Turns an `async fn` into one that builds a runtime and blocks on its body.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::{Error, Ident, ItemFn, LitInt, LitStr, Path, Result, ReturnType, Type, parse_quote};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Main,
    Test,
}

#[derive(Default)]
struct Options {
    cores: Option<usize>,
    poll_mode: Option<Ident>,
    runtime: Option<Path>,
}

pub(crate) fn expand(
    kind: Kind,
    runtime: Path,
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    rewrite(kind, runtime, options.into(), item.into())
        .unwrap_or_else(Error::into_compile_error)
        .into()
}

fn rewrite(
    kind: Kind,
    runtime: Path,
    arguments: TokenStream,
    item: TokenStream,
) -> Result<TokenStream> {
    let mut options = Options::default();
    syn::meta::parser(|meta| options.parse(&meta)).parse2(arguments)?;
    let ItemFn { attrs, vis, mut sig, block } = syn::parse2(item)?;
    if sig.asyncness.take().is_none() {
        return Err(Error::new_spanned(sig.fn_token, "the function must be `async`"));
    }

    let runtime = options.runtime.unwrap_or(runtime);
    let test = (kind == Kind::Test).then(|| quote!(#[::core::prelude::v1::test]));
    let cores =
        options.cores.or((kind == Kind::Test).then_some(1)).map(|cores| quote!(.cores(#cores)));
    let poll_mode = options.poll_mode.map(|mode| quote!(.poll_mode(#runtime::PollMode::#mode)));
    // Naming the output lets `?` and `return` in the body infer as they would in the function.
    let output: Type = match &sig.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, output) if matches!(**output, Type::ImplTrait(_) | Type::Never(_)) => {
            parse_quote!(_)
        }
        ReturnType::Type(_, output) => (**output).clone(),
    };
    Ok(quote! {
        #test
        #(#attrs)*
        #vis #sig {
            let body = ::core::pin::pin!(async #block);
            let body: ::core::pin::Pin<&mut dyn ::core::future::Future<Output = #output>> = body;
            #runtime::Builder::new() #cores #poll_mode
                .block_on(body)
                .unwrap_or_else(|error| ::core::panic!("cannot start the runtime: {}", error))
        }
    })
}

impl Options {
    fn parse(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let repeated = if meta.path.is_ident("cores") {
            let value: LitInt = meta.value()?.parse()?;
            match value.base10_parse()? {
                0 => return Err(Error::new_spanned(value, "`cores` must be at least 1")),
                cores => self.cores.replace(cores).is_some(),
            }
        } else if meta.path.is_ident("poll_mode") {
            let value: LitStr = meta.value()?.parse()?;
            let variant = match value.value().as_str() {
                "busy" => "Busy",
                "sleep" => "Sleep",
                "adaptive" => "Adaptive",
                _ => {
                    return Err(Error::new_spanned(
                        value,
                        r#"`poll_mode` must be "busy", "sleep" or "adaptive""#,
                    ));
                }
            };
            self.poll_mode.replace(Ident::new(variant, Span::call_site())).is_some()
        } else if meta.path.is_ident("crate") {
            self.runtime.replace(meta.value()?.parse()?).is_some()
        } else {
            return Err(meta.error("unknown option: expected `cores`, `poll_mode` or `crate`"));
        };
        if repeated { Err(meta.error("this option is given twice")) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misuse_is_explained() {
        let cases = [
            ("", "fn main() {}", "must be `async`"),
            ("cores = 0", "async fn main() {}", "at least 1"),
            ("cores = 1, cores = 2", "async fn main() {}", "twice"),
            (r#"poll_mode = "fast""#, "async fn main() {}", r#""busy", "sleep" or "adaptive""#),
            ("threads = 2", "async fn main() {}", "unknown option"),
        ];
        for (options, item, expected) in cases {
            let error = rewrite(
                Kind::Main,
                parse_quote!(rt),
                options.parse().unwrap(),
                item.parse().unwrap(),
            )
            .unwrap_err();
            assert!(error.to_string().contains(expected), "{options}: {error}");
        }
    }
}
