//! Tests of what a logout invalidates, besides the browser's own cookie.

use super::*;

/// The status of `/app`, with these cookies in place of the browser's.
async fn status_with(site: &mut Site, cookies: &BTreeMap<String, String>) -> String {
    let own = std::mem::replace(&mut site.cookies, cookies.clone());
    let status = site.status("/app").await;
    site.cookies = own;
    status
}

#[tokio::test]
async fn no_copy_of_a_session_outlives_its_logout() {
    let timeouts = "idling_timeout: 0, rolling_timeout: 0";
    let mut site = Site::new("", timeouts);
    site.log_in("/").await;
    let other = std::mem::take(&mut site.cookies);
    site.log_in("/").await;
    let first = site.cookies.clone();
    site.wait(7200);
    site.reply("/token", 200, json!({"access_token": "second"}));
    assert_eq!(site.status("/").await, "allow");
    let renewed = std::mem::replace(&mut site.cookies, first.clone());
    assert_ne!(first, renewed);

    site.answer(get("/logout", &[])).await;
    assert_eq!(status_with(&mut site, &other).await, "allow");
    // A reload, which also gives sessions longer to live.
    let mut reloaded = site.reloaded("", &format!("{timeouts}, absolute_timeout: 0"));
    for copy in [&first, &renewed] {
        assert_eq!(status_with(&mut site, copy).await, "302");
        assert_eq!(status_with(&mut reloaded, copy).await, "302");
    }
    site.log_in("/").await;
    assert_eq!(site.status("/").await, "allow");
}

#[tokio::test]
async fn a_new_login_ends_the_session_that_it_replaces() {
    let routes = [("/app", "email"), ("/wider", "groups")]
        .map(|(uri, scope)| route(uri, &format!("scope: {scope}, session: {{{SECRET}}}")));
    for is_strict in [false, true] {
        let mut site = Site::of(&format!("routes: [{}]", routes.join(", ")));
        site.log_in("/app").await;
        let copy = site.cookies.clone();
        let redirect = site.answer(get("/wider", &[])).await;
        assert_eq!(status_with(&mut site, &copy).await, "allow");
        // A browser does not send a `SameSite=Strict` cookie to the callback.
        site.cookies.retain(|name, _| !is_strict || name != "session");
        site.finish(&redirect, |claims| signed(&claims)).await;
        assert_eq!(site.status("/app").await, "allow");
        assert_eq!(status_with(&mut site, &copy).await, "302");
    }
}

#[tokio::test]
async fn a_logout_outside_the_cookies_path_ends_the_session() {
    let mut site = Site::new("", "cookie_path: /app");
    let answer = site.log_in("/app").await;
    assert!(header(&answer, "set-cookie").contains("; Path=/;"));
    let copy = site.cookies.clone();
    site.cookies.remove("session");
    assert_eq!(site.cookies.len(), 1);
    let handle = site.cookies.clone();
    assert_eq!(status_with(&mut site, &handle).await, "302");
    assert_eq!(status_with(&mut site, &copy).await, "allow");

    site.answer(get("/logout", &[])).await;
    assert!(site.cookies.is_empty());
    assert_eq!(status_with(&mut site, &copy).await, "302");
}
