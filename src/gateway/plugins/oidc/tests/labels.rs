//! Tests of `acl` on claims: `deny_labels` never passes a caller whose labels are unknown.

use super::*;

const DENY: &str = "deny_labels: {groups: [banned]}";
const BEARER: &str = "bearer_only: true, client_secret: s";

fn guarded(acl: &str, settings: &str) -> Site {
    Site::of(&format!(
        "routes: [{{uri: /*, plugins: {{acl: {{{acl}}}, openid-connect: {{{CLIENT}, {settings}}}}}}}]"
    ))
}

/// `allow`, or the log's detail.
async fn verdict(site: &mut Site, incoming: Incoming) -> String {
    let outcome = site.send(incoming).await;
    outcome.cause().map_or("allow", |(_, detail)| detail.unwrap()).to_owned()
}

/// The verdict on a new token for `user`, with these extra claims.
async fn judge(site: &mut Site, claims: &Json) -> String {
    let usual = json!({"active": true, "token_type": "Bearer", "sub": "user"});
    let mut answer = usual.as_object().unwrap().clone();
    answer.extend(claims.as_object().unwrap().clone());
    site.reply("/introspect", 200, answer.into());
    let token = format!("Bearer {}", uuid::Uuid::new_v4());
    verdict(site, get("/", &[("authorization", &token)])).await
}

#[tokio::test]
async fn groups_that_entra_leaves_out_are_not_taken_for_none() {
    let overage = json!({
        "_claim_names": {"groups": "src1"},
        "_claim_sources": {"src1": {"endpoint": "https://graph.example/groups"}},
    });
    let pooled = format!(
        "{DENY}, external_user_label_field: $..groups, external_user_label_field_key: groups"
    );
    for (acl, claims, userinfo, want) in [
        (DENY, &overage, json!({}), "`_claim_names`"),
        (DENY, &json!({"hasgroups": true}), json!({}), "`hasgroups`"),
        (DENY, &changed(overage.clone(), &json!({"groups": []})), json!({}), "`_claim_names`"),
        (DENY, &json!({}), overage.clone(), "`_claim_names`"),
        (
            &pooled,
            &changed(overage.clone(), &json!({"a": {"groups": ["ops"]}})),
            json!({}),
            "left it out",
        ),
        (DENY, &json!({"_claim_names": {"address": "src1"}}), json!({}), "allow"),
        (DENY, &json!({"hasgroups": true, "groups": ["ops"]}), json!({}), "allow"),
        (DENY, &json!({}), json!({}), "allow"),
        (&pooled.replace(DENY, "allow_labels: {groups: [src1]}"), &overage, json!({}), "none of"),
    ] {
        let mut site = guarded(acl, BEARER);
        site.reply("/userinfo", 200, changed(json!({"sub": "user"}), &userinfo));
        let got = judge(&mut site, claims).await;
        assert!(
            got.starts_with("acl: ") != (want == "allow") && got.contains(want),
            "{claims}: {got}"
        );
    }
    let mut site = guarded(DENY, &format!("session: {{{SECRET}}}"));
    site.reply("/userinfo", 200, json!({"sub": "user"}));
    let redirect = site.answer(get("/", &[])).await;
    site.finish(&redirect, |claims| signed(&changed(claims, &overage))).await;
    assert_eq!(site.status("/").await, "403");
}

#[tokio::test]
async fn oktas_userinfo_is_used_and_a_missing_one_refuses() {
    let okta = json!({"sub": "ana@example.com", "uid": "00u1"});
    let lax = format!("{DENY}, require_userinfo: false");
    for (acl, status, subject, group, want) in [
        (DENY, 200, "00u1", "banned", "acl: the caller's `groups` is among"),
        (DENY, 200, "00u1", "ops", "allow"),
        ("allow_labels: {groups: [ops]}", 200, "00u1", "ops", "allow"),
        ("allow_labels: {groups: [ops]}", 200, "00u2", "ops", "acl: none of"),
        (DENY, 200, "00u2", "ops", "acl: `deny_labels` needs"),
        (DENY, 403, "00u1", "ops", "acl: `deny_labels` needs"),
        (DENY, 500, "00u1", "ops", "openid-connect: the userinfo endpoint"),
        (&lax, 403, "00u1", "ops", "allow"),
        (&lax, 200, "00u1", "banned", "acl: the caller's `groups` is among"),
    ] {
        let mut site = guarded(acl, BEARER);
        site.reply("/userinfo", status, json!({"sub": subject, "groups": [group]}));
        let got = judge(&mut site, &okta).await;
        assert!(got.starts_with(want), "{acl} {status} {subject}: {got}");
    }
}

#[tokio::test]
async fn a_label_that_cannot_be_read_matches_nothing_and_passes_no_deny_list() {
    let parsed = |parser| format!("{DENY}, external_user_label_field_parser: {parser}");
    for (acl, groups, passes) in [
        ("allow_labels: {groups: [cloud]}", json!("[cloud"), false),
        ("allow_labels: {groups: [cloud]}", json!(" [\"cloud\"]"), true),
        ("allow_labels: {groups: ['']}", json!(""), false),
        ("allow_labels: {groups: [cloud]}", json!("[cloud]]"), false),
        ("allow_labels: {groups: [cloud]}", json!("['not, cloud, really']"), false),
        (DENY, json!("[cloud"), false),
        (DENY, json!("['cloud', ops]"), true),
        (DENY, json!("[cloud, banned]"), false),
        (DENY, json!("[\"cloud\"]"), true),
        (DENY, json!(""), true),
        (DENY, json!({"banned": {}}), false),
        (DENY, json!([{"name": "banned"}]), false),
        (DENY, json!([["banned"]]), false),
        (&parsed("json"), json!("banned"), false),
        (&parsed("table"), json!("banned"), false),
        // The groups come from userinfo.
        ("deny_labels: {groups: [ops]}", Json::Null, false),
    ] {
        let got = judge(&mut guarded(acl, BEARER), &json!({"groups": groups})).await;
        assert!(got.starts_with(if passes { "allow" } else { "acl: " }), "{acl} {groups}: {got}");
    }
    for acl in ["allow_labels: {groups: [cloud]}", DENY] {
        let config = format!(
            "routes: [{{uri: /*, plugins: {{key-auth: {{}}, acl: {{{acl}}}}}}}]\n\
             consumers: [{{username: ana, labels: {{groups: '[cloud'}}, plugins: {{key-auth: {{key: k}}}}}}]"
        );
        assert_eq!(
            load(&config, &[]).ask("/?apikey=k", &[]).await,
            "403 The consumer is forbidden."
        );
    }
}

#[tokio::test]
async fn a_session_that_has_lost_its_groups_passes_no_deny_list() {
    let settings = format!(
        "scope: groups, redirect_uri: /callback, use_nonce: false, session: {{{SECRET}, idling_timeout: 0, rolling_timeout: 0}}"
    );
    let (nothing, ops) = (json!({}), json!({"groups": ["ops"]}));
    // The ID token's claims, the granted scope, and userinfo's status and `sub`.
    for (claims, scope, status, subject, at_login, after_refresh) in [
        (&nothing, "openid groups", 200, "user", "allow", "allow"),
        (&nothing, "openid", 200, "user", "403", "403"),
        (&nothing, "openid groups", 401, "user", "403", "403"),
        (&nothing, "openid groups", 200, "other", "503", "503"),
        (&ops, "openid groups", 200, "user", "allow", "403"),
    ] {
        let mut site = guarded(DENY, &settings);
        site.reply("/userinfo", status, json!({"sub": subject}));
        let grant = |site: &Site, claims| {
            let (access, id) = (uuid::Uuid::new_v4().to_string(), signed(&site.claims(claims)));
            let tokens = json!({"access_token": access, "refresh_token": "r", "id_token": id, "scope": scope});
            site.reply("/token", 200, tokens);
        };
        let state = &parameters(&site.answer(get("/", &[])).await)["state"];
        grant(&site, claims);
        site.answer(get(&format!("/callback?code=c&state={state}"), &[])).await;
        assert_eq!(site.status("/").await, at_login, "{claims} {scope} {status} {subject}");
        for _ in 0..2 {
            site.wait(3600);
            grant(&site, &nothing);
            assert_eq!(
                site.status("/").await,
                after_refresh,
                "{claims} {scope} {status} {subject}"
            );
        }
    }
}

#[tokio::test]
async fn null_in_userinfo_hides_no_group_of_the_id_token() {
    let mut site = guarded(DENY, &format!("session: {{{SECRET}}}"));
    site.reply("/userinfo", 200, json!({"sub": "user", "groups": null}));
    let redirect = site.answer(get("/", &[])).await;
    site.finish(&redirect, |claims| signed(&changed(claims, &json!({"groups": ["banned"]})))).await;
    assert_eq!(site.status("/").await, "403");
}

#[tokio::test]
async fn every_identity_and_every_name_counts_against_a_caller() {
    let config = format!(
        "routes: [{{uri: /*, plugins: {{key-auth: {{anonymous_consumer: guest}}, openid-connect: {{{CLIENT}, {BEARER}}},\n\
         \x20 acl: {{deny_labels: {{groups: [banned], state: [suspended]}}}}}}}}]\nconsumers: [{{username: guest}}]"
    );
    for (claims, passes) in [
        (json!({"groups": ["banned"]}), false),
        (json!({"state": "suspended"}), false),
        (json!({"state": "active"}), true),
    ] {
        let got = judge(&mut Site::of(&config), &claims).await;
        assert!(got.starts_with(if passes { "allow" } else { "acl: " }), "{claims}: {got}");
    }
    let unused = format!(
        "routes: [{{uri: /*, plugins: {{acl: {{{DENY}, external_user_label_field: $..groups}}}}}}]"
    );
    let (snapshot, found) = load_files(&[("config.yaml", unused.as_bytes())]);
    assert!(snapshot.is_none() && found.contains("`external_user_label_field_key`"), "{found}");
}

#[tokio::test]
async fn every_denied_label_is_looked_for_in_userinfo() {
    let deny = "deny_labels: {roles: [bad]}";
    let lax = format!("{deny}, require_userinfo: false");
    for (acl, status, subject, role, want) in [
        (deny, 200, "user", "ok", "allow"),
        (deny, 200, "user", "bad", "acl: the caller's `roles` is among"),
        (deny, 200, "other", "ok", "acl: `deny_labels` needs"),
        (deny, 401, "user", "ok", "acl: `deny_labels` needs"),
        (deny, 500, "user", "ok", "openid-connect: the userinfo endpoint"),
        (&lax, 401, "user", "ok", "allow"),
    ] {
        let userinfo = json!({"sub": subject, "roles": [role]});
        let mut site = guarded(acl, BEARER);
        site.reply("/userinfo", status, userinfo.clone());
        let got = judge(&mut site, &json!({})).await;
        assert!(got.starts_with(want), "{acl} {status} {subject} {role}: {got}");

        if status != 500 {
            let mut site = guarded(acl, &format!("session: {{{SECRET}}}"));
            site.reply("/userinfo", status, userinfo);
            let redirect = site.answer(get("/", &[])).await;
            site.finish(&redirect, |claims| signed(&claims)).await;
            // A login that got another user's userinfo still awaits its own.
            let refused = if subject == "other" { "503" } else { "403" };
            assert_eq!(site.status("/").await, if want == "allow" { want } else { refused });
        }
    }
}

#[tokio::test]
async fn a_label_of_consumers_needs_no_userinfo() {
    for (label, consumer, status, value, passes) in [
        ("state", "active", 401, "ok", true),
        ("state", "active", 500, "ok", true),
        ("state", "plain", 401, "ok", true),
        ("state", "plain", 200, "bad", false),
        ("state", "barred", 401, "ok", false),
        ("roles", "active", 401, "ok", false),
        ("roles", "active", 200, "ok", true),
    ] {
        let mut site = Site::of(&format!(
            "routes: [{{uri: /*, plugins: {{acl: {{deny_labels: {{{label}: [bad]}}}}, openid-connect: {{{CLIENT}, {BEARER}, consumer_claim: app}}}}}}]
consumers: [{{username: plain}}, {{username: active, labels: {{state: ok}}}}, {{username: barred, labels: {{state: bad}}}}]"
        ));
        site.reply("/userinfo", status, json!({"sub": "user", label: value}));
        let got = judge(&mut site, &json!({"app": consumer})).await;
        let want = if passes { "allow" } else { "acl: " };
        assert!(got.starts_with(want), "{label} {consumer} {status} {value}: {got}");
    }
}

#[tokio::test]
async fn a_denial_counts_the_id_token_beside_userinfo() {
    for (acl, name, of_token, of_userinfo, want) in [
        (DENY, "groups", "banned", json!([]), "403"),
        (DENY, "groups", "ops", json!(["banned"]), "403"),
        (DENY, "groups", "ops", json!([]), "allow"),
        ("deny_labels: {roles: [banned]}", "roles", "banned", json!(["ops"]), "403"),
        ("allow_labels: {groups: [ops]}", "groups", "ops", json!([]), "403"),
    ] {
        let mut site = guarded(acl, &format!("session: {{{SECRET}}}"));
        site.reply("/userinfo", 200, json!({"sub": "user", name: of_userinfo}));
        let redirect = site.answer(get("/", &[])).await;
        site.finish(&redirect, |claims| signed(&changed(claims, &json!({name: [of_token]})))).await;
        assert_eq!(site.status("/").await, want, "{acl} {of_token} {of_userinfo}");
    }
}
