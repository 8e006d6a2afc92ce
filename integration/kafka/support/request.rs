//! One HTTP request, as the tests' own small servers read it.

use std::io::{BufRead, BufReader, Read};

pub struct Request {
    /// Its first line and its headers.
    head: Vec<String>,
    pub body: Vec<u8>,
}

impl Request {
    /// `None` if the client hangs up first.
    pub fn read(stream: impl Read) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let head = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut request = Self { head, body: Vec::new() };
        request.body.resize(request.header("content-length").map_or(0, |length| length.parse().unwrap()), 0);
        reader.read_exact(&mut request.body).ok()?;
        request.head.first()?.ends_with(" HTTP/1.1").then_some(request)
    }

    /// Such as `GET /schemas/ids/1`.
    pub fn line(&self) -> &str {
        self.head[0].trim_end_matches(" HTTP/1.1")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut pairs = self.head.iter().filter_map(|line| line.split_once(": "));
        pairs.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}
