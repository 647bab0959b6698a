//! Paints the screen. Only the rows that are visible are made, so the number of checks does not matter.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{Block, Borders, Paragraph, Row, Table, Wrap},
};

use super::{
    app::{App, Mode},
    form::Form,
    snapshot::Snapshot,
    tabs::{Tab, badge},
};
use crate::{
    model::{
        Health, Shape,
        text::{format_percent, format_seconds, format_timestamp},
    },
    protocol::{history::CheckHistory, status::CheckExplanation},
};

const LABEL_WIDTH: usize = 22;

pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    let [summary, tabs, body, notice, keys] =
        Layout::vertical([Length(1), Length(1), Fill(1), Length(3), Length(1)]).areas(frame.area());
    frame.render_widget(summary_line(&app.snapshot), summary);
    frame.render_widget(Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(tab_line(app)), tabs);
    match (&app.mode, &app.focus) {
        (Mode::Editing(form), _) => draw_form(frame, body, form),
        (_, Some(_)) => draw_detail(frame, body, app),
        _ => draw_list(frame, body, app),
    }
    let rule = Block::new().borders(Borders::TOP).border_style(Style::new().dim());
    frame.render_widget(Paragraph::new(notice_line(app)).wrap(Wrap { trim: true }).block(rule), notice);
    let hints = match &app.mode {
        Mode::Searching => "↵ keep  esc clear",
        Mode::Editing(_) => "↵ save  esc cancel  ↑↓ field  ←→ choose  ^u clear",
        Mode::Confirming(..) => "y yes  n no",
        Mode::Browsing if app.focus.is_some() => {
            "esc back  ↑↓ scroll  e edit  t test  s silence  p pause  d remove  q quit"
        }
        Mode::Browsing => app.tab.key_hints(),
    };
    let hint = |(key, what): (&'static str, &str)| [key.cyan().bold(), format!(" {what}  ").into()];
    frame
        .render_widget(Line::from_iter(hints.split("  ").filter_map(|hint| hint.split_once(' ')).flat_map(hint)), keys);
}

fn summary_line(picture: &Snapshot) -> Line<'static> {
    let mut line = Line::from(" qu ".bold().reversed());
    let count = |state| picture.checks.iter().filter(|check| check.state == state && !check.disabled).count();
    for (state, count) in
        [Health::Down, Health::Degraded, Health::Unknown, Health::Up].map(|state| (state, count(state)))
    {
        line.extend((count > 0).then(|| Span::styled(format!(" {count} {state} "), badge(state, false).style)));
    }
    line.push_span(match &picture.cluster {
        _ if picture.error.is_some() => " STALE: reconnecting…".red().bold(),
        Some(cluster) if !cluster.quorum => " STALE: no quorum".red().bold(),
        Some(cluster) if cluster.stale => " STALE: waiting for fresh results".red().bold(),
        Some(cluster) => {
            let (live, master) = (cluster.peers.iter().filter(|peer| peer.live).count(), cluster.leader.as_ref());
            format!(" {live}/{} nodes live, master {}", cluster.peers.len(), master.map_or("none", |id| id.as_str()))
                .into()
        }
        None => " connecting…".into(),
    });
    line
}

fn tab_line(app: &App) -> Line<'static> {
    let title = |tab: Tab| {
        let text = Span::from(format!(" {} {} ", tab as usize + 1, tab.title())).not_dim();
        if tab == app.tab { text.bold().reversed() } else { text }
    };
    let place = (!app.matches.is_empty()).then(|| format!(" {} of {} ", app.selected + 1, app.matches.len()).into());
    Tab::ALL.map(title).into_iter().chain(place).collect()
}

fn notice_line(app: &App) -> Line<'static> {
    let (search, warnings) = (app.search.text(), app.snapshot.cluster.as_ref().map_or(&[][..], |it| &it.warnings));
    match (&app.mode, &app.message, &app.snapshot.error) {
        (Mode::Confirming(question, _), ..) => question.clone().bold().into(),
        (Mode::Searching, ..) => format!("/{search}▏").into(),
        (Mode::Editing(Form { error: Some(why), .. }), ..) | (_, Some(Err(why)), _) => why.clone().red().into(),
        (Mode::Editing(form), ..) => form.rows().get(form.cursor).map_or_else(Line::default, |row| {
            let spelling = match row.field.shape {
                Shape::Timestamp => "; or how long from now, as in 30m",
                Shape::Map(_) => "; NAME=VALUE, with spaces between",
                Shape::Phrases(_) => "; each in quotes",
                Shape::Words(_) | Shape::References(_) => "; with commas between",
                _ => "",
            };
            format!("{}{spelling}", row.field.help).into()
        }),
        (_, Some(Ok(what)), _) => what.clone().green().into(),
        (.., Some(why)) => why.clone().red().into(),
        _ if !search.is_empty() => format!("/{search}  (esc clears)").into(),
        _ => match warnings {
            [] => Line::default(),
            [only] => only.clone().yellow().into(),
            [first, ..] => format!("1 of {} warnings in `qu status`: {first}", warnings.len()).yellow().into(),
        },
    }
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.matches.is_empty() {
        let why = match app.tab.count(&app.snapshot) {
            _ if app.snapshot.cluster.is_none() => String::new(),
            0 if app.tab != Tab::Peers => format!("No {} yet. Press a to add one.", app.tab.title().to_lowercase()),
            _ => "Nothing is found.".into(),
        };
        return frame.render_widget(Paragraph::new(format!("\n\n{why}")).centered(), area);
    }
    app.page_size = usize::from(area.height).max(2) - 1;
    let first = app.first_visible.min(app.matches.len().saturating_sub(app.page_size));
    app.first_visible = first.clamp((app.selected + 1).saturating_sub(app.page_size), app.selected);
    let rows = app.matches.iter().enumerate().skip(app.first_visible).take(app.page_size).map(|(place, at)| {
        let row = app.tab.row(&app.snapshot, *at);
        if place == app.selected { row.reversed() } else { row }
    });
    let (titles, widths): (Vec<_>, Vec<_>) = app.tab.columns().iter().copied().unzip();
    frame.render_widget(Table::new(rows, widths).header(Row::new(titles).bold()), area);
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let lines = match app.detail.as_deref() {
        Some(Ok((explanation, history))) => detail_lines(explanation, history),
        Some(Err(why)) => vec![why.to_string().red().into()],
        None => Vec::new(),
    };
    let height: usize = lines.iter().map(|line| line.width().div_ceil(usize::from(area.width).max(1)).max(1)).sum();
    app.detail_scroll = app.detail_scroll.min((height + 2).saturating_sub(area.height.into()) as u16);
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).scroll((app.detail_scroll, 0)), area);
}

fn detail_lines(
    CheckExplanation { check, explanation: hearing }: &CheckExplanation,
    history: &CheckHistory,
) -> Vec<Line<'static>> {
    let entry = |state, text: String| {
        let badge = badge(state, false);
        Line::from(vec![Span::styled(format!("{:11}", badge.content), badge.style), text.into()])
    };
    let heading = |text: String| [Line::default(), text.bold().into()];
    let title = format!("  {}  ", check.name).bold();
    let mut lines = vec![Line::from(vec![
        badge(check.state, check.disabled),
        title,
        format!("{} {}", check.kind, check.target).into(),
    ])];
    lines.extend(hearing.reasoning.iter().cloned().map(Line::from));
    lines.extend(check.silenced_by.iter().map(|silence| format!("It is silenced by {silence}.").into()));
    lines.extend(heading("VOTES".into()).into_iter().filter(|_| !hearing.results.is_empty()));
    lines.extend(hearing.results.iter().map(|it| {
        let millis = it.details.latency().as_secs_f64() * 1000.0;
        entry(it.vote.state, format!("{}  {millis:.1}ms  {}", it.vote.node, it.vote.detail))
    }));
    let uptime = &history.summary.uptime;
    lines.extend(heading(format!(
        "HISTORY  uptime {}, incidents {}",
        format_percent(uptime.uptime_percent),
        uptime.incident_count
    )));
    lines.extend(history.incidents.iter().map(|it| {
        let lasts = if it.ended.is_some() { "" } else { " so far" };
        entry(
            it.state,
            format!("{}  {}{lasts}  {}", format_timestamp(it.started), format_seconds(it.seconds), it.detail),
        )
    }));
    lines
}

fn draw_form(frame: &mut Frame<'_>, area: Rect, form: &Form) {
    let (rows, room) = (form.rows(), usize::from(area.width).saturating_sub(LABEL_WIDTH + 2).max(1));
    let first = (form.cursor + 2).saturating_sub(area.height.into()).min(form.cursor);
    let title = format!("{} {}", if form.id.is_some() { "Edit" } else { "New" }, form.noun);
    let mut lines =
        vec![Line::from(vec![title.bold(), format!("  field {} of {}", form.cursor + 1, rows.len()).dim()])];
    for (at, row) in rows.iter().enumerate().skip(first) {
        let (label, mut text) = (format!("{:>LABEL_WIDTH$}", row.field.key), row.mask(&row.input.text()));
        if at == form.cursor && row.choices().is_some_and(|words| !words.is_empty()) {
            text = format!("‹ {text} ›");
        } else if at == form.cursor {
            let mut typed = row.mask(&row.input.before_caret);
            while Span::raw(&typed).width() > room {
                let cut = (typed.chars().count().saturating_sub(room)).max(1);
                [&mut typed, &mut text].into_iter().for_each(|it| *it = it.chars().skip(cut).collect());
            }
            let column = LABEL_WIDTH + 1 + Span::raw(&typed).width();
            frame.set_cursor_position((area.x + column as u16, area.y + lines.len() as u16));
        }
        lines.push(Line::from(vec![
            if at == form.cursor { label.cyan().bold() } else { label.dim() },
            " ".into(),
            text.into(),
        ]));
    }
    frame.render_widget(Paragraph::new(lines), area);
}
