//! The page as one piece of HTML. Its policy lets only its own script and style run.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::Formatter;

const BODY: &str = include_str!("assets/body.html");
const STYLE: &str = include_str!("assets/style.css");
const SCRIPT: &str = concat!(
    include_str!("assets/text.js"),
    include_str!("assets/address.js"),
    include_str!("assets/search.js"),
    include_str!("assets/source.js"),
    include_str!("assets/chart.js"),
    include_str!("assets/plot.js"),
    include_str!("assets/timeline.js"),
    include_str!("assets/trust.js"),
    include_str!("assets/why.js"),
    include_str!("assets/key.js"),
    include_str!("assets/problem.js"),
    include_str!("assets/lists.js"),
    include_str!("assets/backtest.js"),
    include_str!("assets/fleet.js"),
    include_str!("assets/main.js"),
);

/// Writes the page. With a `report` it shows that and may fetch nothing. Without, it asks the server that sent it.
pub fn write(out: &mut impl Write, report: Option<&impl Serialize>) -> io::Result<()> {
    let nonce = uuid::Uuid::new_v4().simple();
    let connect = if report.is_some() { "none" } else { "self" };
    write!(
        out,
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src '{connect}'; img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>sast</title>
<link rel="icon" href="data:,">
<style nonce="{nonce}">{STYLE}</style>
{BODY}<script type="application/json" id="report">"#
    )?;
    report.serialize(&mut serde_json::Serializer::with_formatter(&mut *out, InsideScript))?;
    writeln!(out, "</script>\n<script type=\"module\" nonce=\"{nonce}\">{SCRIPT}</script>\n</html>")
}

/// A JSON formatter that escapes `<`, so that no key can end the script element or open a comment in it.
struct InsideScript;

impl Formatter for InsideScript {
    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, fragment: &str) -> io::Result<()> {
        for (position, part) in fragment.split('<').enumerate() {
            if position > 0 {
                out.write_all(br"\u003c")?;
            }
            out.write_all(part.as_bytes())?;
        }
        Ok(())
    }
}
