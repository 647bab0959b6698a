//! Tests of the template language against Go's behaviour, and of its limits.

use proptest::prelude::*;

use super::*;
use crate::{fixtures::seeded, model::Period};

fn render(source: &str) -> Result<String, String> {
    let text = |text: &str| Value::Text(text.into());
    let data = [
        ("Name", text("東京 <a>")),
        ("Empty", text("")),
        ("N", Value::Int(3)),
        ("List", Value::List([text("a"), text("b"), text("c")].into())),
        ("Labels", Value::Map(BTreeMap::from([("y".into(), text("2")), ("x".into(), text("1"))]).into())),
        ("At", Value::Time("2027-02-03T16:05:09.12Z".parse().unwrap())),
        ("Every", Period::seconds(90).into()),
    ];
    let template = Template::parse(source).map_err(|error| error.to_string())?;
    template.render(Value::Object(data.into())).map_err(|error| error.to_string())
}

#[test]
fn templates_render_as_in_go() {
    for (source, expected) in [
        ("a \n{{- /* }} */ -}} b {{- 3 -}} c {{-3}} }}", "ab3c -3 }}"),
        ("{{with .Empty}}1{{else with .N}}{{.}}{{$.N}}{{else}}2{{end}}", "33"),
        ("{{if gt .N 5}}a{{else if eq .N 1 3}}b{{else}}c{{end}}", "b"),
        ("{{range $i, $x := .List}}{{if eq $i 0}}{{continue}}{{end}}{{$x}}{{break}}{{end}}", "b"),
        (
            "{{range $k, $v := .Labels}}{{$k}}={{$v}} {{end}}{{range 2}}{{.}}{{end}}{{range 0}}{{else}}!{{end}}",
            "x=1 y=2 01!",
        ),
        ("{{$a := 1}}{{if true}}{{$a = 2}}{{$a := 3}}{{end}}{{$a}}", "2"),
        (r#"{{template "t" .N}}{{define "t"}}<{{.}}{{$}}>{{end}}{{block "b" .List}}{{len .}}{{end}}"#, "<33>3"),
        (r#"{{or .Empty 0 "x" .Nope}} {{and .N .Empty .Nope}}|{{not .List}} {{.N | and 1}}"#, "x |false 3"),
        (
            "{{.List}} {{.Labels}} [{{.Labels.z}}] {{slice .List 1}} {{slice .Name 0 3}} {{index .Labels `x`}}",
            "[a b c] map[x:1 y:2] [] [b c] 東 1",
        ),
        (r#"{{html .Name}} {{js "a'<\n"}} {{urlquery "a b/é~"}}"#, r"東京 &lt;a&gt; a\'\u003C\u000A a+b%2F%C3%A9~"),
        (r#"{{print 1 2 "a" 3}} {{println 1 "a"}}"#, "1 2a3 1 a\n"),
        (
            r#"{{0x1F}} {{017}} {{1_000}} {{1.50}} {{1e21}} {{'a'}} {{"\u00e9\xc3\xa9\101\t"}}"#,
            "31 15 1000 1.5 1e+21 97 ééA\t",
        ),
        (
            "{{.Every}} {{.Every.Minutes}} {{.Every.Round 60000000000}} {{(.At.Add .Every).Minute}} {{.At}}",
            "1m30s 1.5 2m0s 6 2027-02-03 16:05:09.12 +0000 UTC",
        ),
        (
            r#"{{.At.Format "Mon Jan _2 3:04:05.000PM 2006 Z07:00, Monday, 1/2/06 002 Month"}}"#,
            "Wed Feb  3 4:05:09.120PM 2027 Z, Wednesday, 2/3/27 034 Month",
        ),
        (r#"{{printf "%-8s|%8.2s|%+05d|%#x|%*d|%%" .Name .Name 7 255 3 1}}"#, "東京 <a>  |      東京|+0007|0xff|  1|%"),
        (
            r#"{{printf "%.1f %e %.3g %q %v %t %c %T" 2.26 1500.0 1.23456 .List .Every true 65 .N}}"#,
            r#"2.3 1.500000e+03 1.23 ["a" "b" "c"] 1m30s true A int"#,
        ),
        (
            r#"{{printf "%d %s" "a"}} {{printf "" 1}} {{printf "%[2]d%[1]d" 1 2}}"#,
            "%!d(string=a) %!s(MISSING) %!(EXTRA int=1) 21",
        ),
    ] {
        assert_eq!(render(source).as_deref(), Ok(expected), "{source}");
    }
}

#[test]
fn an_error_gives_its_cause_and_its_line() {
    for (source, cause) in [
        ("\n{{.Nmae}}", "line 2: there is no field Nmae; did you mean `Name`?"),
        ("{{.Name.Format 1}}", "no field Format in a string"),
        ("{{if 1}}", "expected {{end}}, but the template ends"),
        ("{{end}}", "has no matching if"),
        ("{{.Name | upper}}", "no function upper"),
        ("{{$x}}", "$x has not been declared"),
        ("{{.Name", "expected }} or a space, but the template ends"),
        ("{{'ab'}}", "double quotes"),
        ("{{break}}", "outside a range"),
        (r#"{{eq .N "3"}}"#, "eq cannot take (int, string)"),
        ("{{index .List 3}}", "out of range"),
        ("{{slice .Name 2 1}}", "out of range"),
    ] {
        assert!(render(source).is_err_and(|error| error.contains(cause)), "{source}: {:?}", render(source));
    }
}

#[test]
fn depth_work_and_output_are_bounded() {
    let nested = format!("{}template \"a\"}}}}{}", "{{if (((((1)))))}}".repeat(20) + "{{", "{{end}}".repeat(20));
    for (source, cause) in [
        (format!("{{{{{}1{}}}}}", "(".repeat(500), ")".repeat(500)), "deep"),
        (format!("{{{{if 0}}}}{}{{{{end}}}}", "{{else if 0}}".repeat(500)), "deep"),
        (format!(r#"{{{{define "a"}}}}{nested}{{{{end}}}}{{{{template "a"}}}}"#), "too often"),
        ("{{range 1000000}}{{range 1000000}}{{end}}{{end}}".into(), "too often"),
        ("{{$a := .Name}}{{range 99}}{{$a = print $a $a}}{{end}}".into(), "64 KiB"),
        (r#"{{printf "%900000d" 1}}"#.into(), "64 KiB"),
    ] {
        assert!(render(&source).is_err_and(|error| error.contains(cause)), "{source:.60}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_text_renders_or_is_refused_with_a_line(source in r#"(\{\{-? ?(printf "%[-+#0*.\[1\]9]{0,4}[a-xé]?" |if |range |slice |index |\(|\$a ?:?= ?)?( ?(\.Name|\.At|\.List|\.|\$a?|-?[0-9.x]{1,3}|"\\?[é0-9ux]{0,3}"|'é'|\)|\||end|else)){1,3} ?-?\}?\}é?){1,3}"#) {
        prop_assert!(render(&source).err().is_none_or(|error| error.starts_with("line ")));
    }
}
