//! The first contact with the brokers, and what to tell a user when there is none.

use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode as Code;

use super::Cluster;
use crate::kafka::fault::Fault;
use crate::settings::KafkaSettings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Waits until a broker has given us its metadata, which it does only after TLS and SASL. A refusal is a `Fault::Stop`,
/// and any other failure is transient.
pub fn await_broker(cluster: &Cluster) -> Result<(), Fault> {
    let (started, mut complaint) = (Instant::now(), None);
    while cluster.probe.client().fetch_cluster_id(Duration::from_millis(250)).is_none() {
        cluster.serve_events();
        let latest = cluster.probe.context().take_complaint();
        complaint = latest.filter(|(code, _)| *code != Code::AllBrokersDown).or(complaint);
        let (code, why) = complaint.clone().unwrap_or((Code::OperationTimedOut, "no answer".into()));
        let refusal = refusal(&cluster.kafka, code, &why);
        // A broker that keeps hanging up is running, so it is given less time than one that may be starting.
        let patience = if why.contains("Disconnected") { CONNECT_TIMEOUT / 2 } else { CONNECT_TIMEOUT };
        if refusal.is_some() || started.elapsed() > patience {
            let fault = if refusal.is_some() { Fault::Stop } else { Fault::Transient };
            let (what, remedy) = refusal.unwrap_or_else(|| silence(&cluster.kafka, &why));
            return Err(fault(format!("{what} at {}: {remedy} ({why})", cluster.kafka.brokers)));
        }
    }
    Ok(())
}

/// What failed, and the remedy.
type Diagnosis = (&'static str, String);

/// Diagnoses a TLS or SASL failure that waiting would not mend. librdkafka tells the kinds apart only in its text.
fn refusal(kafka: &KafkaSettings, code: Code, why: &str) -> Option<Diagnosis> {
    const SASL: &str = "authentication failed with the brokers";
    const TLS: &str = "TLS failed with the brokers";
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| why.contains(phrase));
    let (what, remedy) = match code {
        Code::Authentication if says(&["invalid_token", "insufficient_scope"]) => {
            (SASL, "they refused the token; check its issuer, its audience and sasl.oauthbearer.scope")
        }
        Code::Authentication if says(&["Unsupported SASL mechanism"]) => {
            (SASL, "set kafka.properties.sasl.mechanism to one that they offer")
        }
        Code::Authentication if says(&["not valid in current SASL state"]) => {
            (SASL, "this port takes no SASL; check kafka.properties.security.protocol")
        }
        Code::Authentication if says(&["Broker transport failure", "Timed out"]) => return None,
        Code::Authentication => (
            SASL,
            "the user name or password is wrong; check sasl.username and sasl.password in kafka.properties",
        ),
        _ if says(&["certificate verify failed"]) => (
            TLS,
            "their certificate is not trusted; set kafka.properties.ssl.ca.location to the CA that signed it, and \
             use a host name that it lists",
        ),
        _ if says(&["alert certificate", "alert bad certificate", "alert unknown ca"]) => (
            TLS,
            if kafka.property("ssl.certificate.location").or(kafka.property("ssl.certificate.pem")).is_some()
                || kafka.property("ssl.keystore.location").is_some()
            {
                "they refused our client certificate; use one that is in date, from a CA that they trust"
            } else {
                "they require a client certificate; set ssl.certificate.location and ssl.key.location in \
                 kafka.properties"
            },
        ),
        Code::SSL if says(&["Disconnected", "reset by peer"]) => return None,
        Code::SSL => (TLS, "check security.protocol and the ssl.* properties in kafka.properties"),
        _ => return None,
    };
    Some((what, remedy.into()))
}

/// Diagnoses a connection that gets no answer. A broker that expects another protocol just hangs up, as one that is
/// restarting does.
fn silence(kafka: &KafkaSettings, why: &str) -> Diagnosis {
    let protocol = kafka.property("security.protocol").unwrap_or("plaintext").to_uppercase();
    let is_closed = ["Connection refused", "Failed to resolve", "No route", "unreachable"]
        .iter()
        .any(|sign| why.contains(sign));
    let expected = match protocol.as_str() {
        _ if is_closed => {
            return (
                "cannot reach a Kafka broker",
                "check --brokers or kafka.brokers, and that Kafka is running".into(),
            );
        }
        "PLAINTEXT" => "TLS or SASL",
        "SASL_PLAINTEXT" => "TLS",
        "SSL" => "SASL, a client certificate, or no TLS",
        _ => "a client certificate, or no TLS",
    };
    let remedy = format!(
        "check kafka.brokers; or this port expects {expected}, while kafka.properties.security.protocol is {protocol}"
    );
    ("cannot reach a Kafka broker", remedy)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    #[test]
    fn a_refusal_ends_the_wait_and_a_lost_connection_does_not() {
        let remedy = |code, why| refusal(&Settings::default().kafka, code, why).map(|(_, remedy)| remedy);
        assert!(
            remedy(Code::Authentication, "Invalid username or password").unwrap().contains("sasl.password")
        );
        assert!(remedy(Code::SSL, "certificate verify failed").unwrap().contains("ssl.ca.location"));
        assert_eq!(remedy(Code::Authentication, "Local: Broker transport failure"), None);
        assert_eq!(remedy(Code::SSL, "Disconnected"), None);
    }

    #[test]
    fn only_an_open_port_may_expect_another_protocol() {
        let remedy = |why| silence(&Settings::default().kafka, why).1;
        assert!(remedy("Disconnected").contains("expects TLS or SASL"));
        assert!(remedy("Connection refused").contains("that Kafka is running"));
    }
}
