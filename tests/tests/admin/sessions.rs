//! The dashboard's cookie: where it works, and when it stops.

use tomos_tests::{Gateway, Store, wait_until};

use crate::{Key, with_cookie};

fn status_with(gateway: &Gateway, cookie: &str) -> u16 {
    with_cookie(gateway, cookie, "GET", "/api/v1/status").send().status
}

#[test]
fn the_cookie_is_hidden_from_scripts_and_other_sites() {
    let store = Store::start();
    let reply = Key::root().login(&store).expect(200);
    let cookie = reply.header("set-cookie").unwrap();
    assert!(cookie.contains("; HttpOnly") && cookie.contains("; SameSite=Strict"), "{cookie}");
    assert_eq!(reply.json()["session"]["user"], "root");
    assert_eq!(reply.json()["session"]["s3_url"], store.s3_url());
}

#[test]
fn a_cookie_planted_by_a_users_page_does_not_hide_the_real_one() {
    let store = Store::start();
    let planted = format!("tomos_session={}; ", "7f".repeat(40)).repeat(10);
    assert_eq!(status_with(&store, &(planted + &Key::root().cookie(&store))), 200);
}

#[test]
fn a_session_outlives_a_restart_but_not_a_change_of_secret() {
    let mut store = Store::start();
    let cookie = Key::root().cookie(&store);
    store.restart();
    assert_eq!(status_with(&store, &cookie), 200);
    store.command = store.command.clone().env("TOMOS_SECRET_KEY", "another-made-up-secret-0123456789");
    store.restart();
    assert_eq!(status_with(&store, &cookie), 401);
}

#[test]
fn a_session_works_and_ends_on_every_gateway() {
    let store = Store::builder().servers(2).gateways(2).start();
    let [first, second] = &store.gateways[..] else { unreachable!() };
    let key = Key::of_new_user(first, "ops", true, "");
    let (left, revoked) = (key.cookie(first), key.cookie(first));
    assert_eq!([status_with(second, &left), status_with(second, &revoked)], [200, 200]);

    with_cookie(second, &left, "POST", "/api/v1/logout").send().expect(204);
    assert_eq!([status_with(first, &left), status_with(second, &left), status_with(first, &revoked)], [401, 401, 200]);

    first.cli("key revoke --yes").arg(&key.0).succeeds();
    assert_eq!([status_with(first, &revoked), status_with(second, &revoked)], [401, 401]);
}

#[test]
fn root_sees_the_status_while_the_catalog_is_down() {
    let mut store = Store::builder().servers(2).gateways(2).start();
    let (kept, left) = (Key::root().cookie(&store), Key::root().cookie(&store));
    store.postgres.as_mut().unwrap().kill();

    let fresh = Key::root().cookie(&store);
    assert_eq!([status_with(&store, &kept), status_with(&store, &fresh)], [200, 200]);
    with_cookie(&store, &left, "POST", "/api/v1/logout").send().expect(204);
    assert_eq!(status_with(&store, &left), 401);

    store.postgres.as_mut().unwrap().restart();
    let other = &store.gateways[1];
    wait_until("the sign-out to reach the other gateway", || {
        status_with(other, &kept) == 200 && status_with(other, &left) == 401
    });
}

#[test]
fn root_signs_in_while_too_few_servers_are_left_to_commit() {
    let mut store = Store::builder().servers(3).start();
    store.servers[..2].iter_mut().for_each(|server| server.kill());
    assert_eq!(status_with(&store, &Key::root().cookie(&store)), 200);
}
