//! The proxy for a mirror. The HTTP crate would take whichever variable it finds first, whatever the URL.

use anyhow::{Context, Result, ensure};
use ureq::{Proxy, ProxyProtocol};

/// `variable` gives the environment's values.
pub fn for_url(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Option<Proxy>> {
    let either_case = |name: &str| variable(name).or_else(|| variable(&name.to_uppercase()));
    let Some((scheme, _)) = url.split_once("://").filter(|(scheme, _)| *scheme != "file") else { return Ok(None) };
    let names = [format!("{scheme}_proxy"), "all_proxy".into()];
    let Some((name, value)) = names.iter().find_map(|name| Some((name, either_case(name)?))) else { return Ok(None) };
    let named = Proxy::new(&value).with_context(|| format!("{name} is not a proxy's URL"))?;
    let mut proxy = Proxy::builder(named.protocol()).host(named.host()).port(named.port());
    if let Some(user) = named.username() {
        proxy = proxy.username(user).password(named.password().unwrap_or_default());
    }
    let exceptions = either_case("no_proxy").unwrap_or_default();
    let proxy = exceptions.split(',').map(str::trim).fold(proxy, |proxy, host| proxy.no_proxy(host)).build()?;
    let is_used = !proxy.is_no_proxy(&url.parse().context("the mirror's URL is wrong")?);
    let is_http = matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    ensure!(is_http || !is_used, "{name} names a SOCKS proxy, and only HTTP ones work; set {scheme}_proxy to one");
    Ok(is_used.then_some(proxy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_that_of_the_urls_scheme() {
        let chosen = |url, variables: &str| {
            let variable = |name: &str| {
                variables.split(' ').find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.into()))
            };
            for_url(url, variable)
                .map(|proxy| proxy.map(|proxy| proxy.host().to_owned()))
                .map_err(|error| error.to_string())
        };
        let all = "all_proxy=socks5://c HTTPS_PROXY=http://b http_proxy=me:p%40ss@a:3128";
        assert_eq!(
            [chosen("http://m.test", all), chosen("https://m.test", all)],
            ["a", "b"].map(|host| Ok(Some(host.into())))
        );
        assert_eq!(chosen("http://m.test", "https_proxy=http://b"), Ok(None));
        assert_eq!(chosen("http://m.test", "http_proxy=http://a no_proxy=x,.test"), Ok(None));
        assert!(chosen("http://m.test", "all_proxy=socks5://c").unwrap_err().contains("SOCKS"));
    }
}
