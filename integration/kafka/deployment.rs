//! The routes with `scope=deployment`, on several instances.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{ANY_PORT, Port, Rig, generate, wait_until};

fn overview(port: &Port) -> Value {
    port.json("api/status?scope=deployment")
}

fn length(list: &Value) -> usize {
    list.as_array().unwrap().len()
}

#[test]
fn any_instance_answers_for_all_and_only_if_it_is_asked_to() {
    let rig = Rig::new(4).with("kafka.workers=2");
    let listens = [ANY_PORT, "http.listen=127.0.0.2:0"];
    let mut instances = listens.map(|listen| rig.start(&format!("run --set {listen}")));
    let ports = instances.each_mut().map(Port::of);
    let has_half = |port: &Port| {
        length(&port.json("api/status")["partitions"]) == 2 && overview(port)["state"] == "ready"
    };
    wait_until("they share the work", || {
        ports.iter().all(|port| has_half(port) && overview(port)["unheld"] == json!([]))
    });
    rig.send(&generate("--pattern block --keys 20 --events 30000"));
    wait_until("all is decided", || overview(&ports[0])["events"] == 30_000);

    let decisions = rig.decisions();
    let found = Vec::from_iter(decisions.iter().filter(|decision| decision["discovery"] == true));
    let mean_clfdr = found.iter().map(|one| one["clfdr"].as_f64().unwrap()).sum::<f64>() / found.len() as f64;
    let incidents = found.iter().filter(|decision| decision["incident_start"] == true).count();
    for port in &ports {
        let (whole, own) = (overview(port), port.json("api/keys"));
        assert_eq!(
            (length(&whole["instances"]), &whole["keys"], &whole["missing"]),
            (2, &json!(20), &json!([]))
        );
        assert!((whole["estimated_fdr"].as_f64().unwrap() - mean_clfdr).abs() < 1e-6);
        assert!(own["matches"].as_u64() < Some(20) && own.get("missing").is_none(), "{own}");
        assert_eq!(port.json("api/incidents?scope=deployment&limit=1")["matches"], incidents);
    }
    for route in
        ["keys?limit=7", "incidents?limit=900", "groups?limit=50", "key?key=host-0003", "key?key=host-0004"]
    {
        let [one, other] = ports.each_ref().map(|port| port.json(&format!("api/{route}&scope=deployment")));
        assert!(one == other && one.get("error").is_none(), "{route}");
    }
    assert_eq!(
        ports.each_ref().map(|port| port.get("api/key?key=host-0003").0).iter().sum::<u16>(),
        200 + 404
    );
    let statuses = ["key?key=absent&scope=deployment", "key", "keys?scope=http://127.0.0.1:1"];
    assert_eq!(statuses.map(|route| ports[0].get(&format!("api/{route}")).0), [404, 400, 400]);
}

#[test]
fn an_instance_that_cannot_be_asked_is_named_with_the_reason() {
    let rig = Rig::new(4);
    let mut asker = rig.start("run --set http.listen=0.0.0.0:0 --set http.allowed_hosts=ops.example");
    let port = Port(Port::of(&mut asker).0.replace("0.0.0.0", "127.0.0.1"));
    let own = port.0.trim_start_matches("http://").trim_end_matches('/');
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let advertising = |address: &str| format!("run --set {ANY_PORT} --set http.advertise={address}");
    let _others = ["run".into(), advertising(own), advertising(&mute.local_addr().unwrap().to_string())]
        .map(|words| rig.start(&words));
    wait_until("all are in the group", || length(&overview(&port)["missing"]) == 3);
    let whole = overview(&port);
    for reason in
        ["it serves no page", "another process answers at its address", "no answer came in 3 seconds"]
    {
        assert!(whole["missing"].to_string().contains(reason), "{}", whole["missing"]);
    }
    assert_eq!(whole["instances"][0]["name"], own, "it gives the address that it reaches Kafka from");
    wait_until("their partitions are missed", || length(&overview(&port)["unheld"]) == 3);
}
