//! What is on the screen, and what each key does to it.

use std::sync::Arc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{
    action::{Errand, Outcome},
    feed::{Closeup, Picture},
    form::{Form, Input},
    tables::Tab,
};
use crate::{
    engine::state::Mutation,
    model::{Alert, AlertKind, Check, CheckKind, Silence},
};

#[derive(Default)]
pub struct App {
    pub picture: Arc<Picture>,
    pub tab: Tab,
    pub search: Input,
    /// The places in the picture of what the search finds.
    pub listed: Vec<usize>,
    /// A place in `listed`, like `first_shown`.
    pub selected: usize,
    pub first_shown: usize,
    pub page_length: usize,
    pub mode: Mode,
    /// The id of the check that is shown in full.
    pub focus: Option<String>,
    pub closeup: Closeup,
    pub closeup_scroll: u16,
    pub message: Option<Result<String, String>>,
    pub is_done: bool,
}

#[derive(Default)]
pub enum Mode {
    #[default]
    Browsing,
    Searching,
    Filling(Form),
    Asking(String, Errand),
}

impl App {
    /// The selection follows its item, so that a key never acts on one that has slid into its place.
    pub fn show(&mut self, picture: Arc<Picture>) {
        let chosen = self.chosen().map(|(id, _)| id);
        self.picture = picture;
        self.listed = self.tab.search(&self.picture, &self.search.text());
        let moved =
            self.listed.iter().position(|at| Some(self.tab.identify(&self.picture, *at).0) == chosen.as_deref());
        self.select(moved.unwrap_or(self.selected));
    }

    pub fn conclude(&mut self, outcome: Outcome) {
        self.message = match outcome {
            Outcome::Done(what) => Some(Ok(what)),
            Outcome::Failed(why) => Some(Err(why)),
            Outcome::Form(form) if matches!(self.mode, Mode::Filling(_)) => form.complaint.map(Err),
            Outcome::Form(form) => {
                self.mode = Mode::Filling(form);
                None
            }
        };
    }

    pub fn press(&mut self, key: KeyEvent) -> Option<Errand> {
        self.is_done = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
        self.message = None;
        let errand = match (std::mem::take(&mut self.mode), key.code) {
            (Mode::Browsing, _) => self.browse(key.code),
            (Mode::Asking(_, errand), KeyCode::Char('y' | 'Y')) => Some(errand),
            (Mode::Filling(form), KeyCode::Enter) => Some(Errand::Save(form)),
            (Mode::Asking(..), _) | (Mode::Filling(_), KeyCode::Esc) | (Mode::Searching, KeyCode::Enter) => None,
            (Mode::Searching, KeyCode::Esc | KeyCode::Down | KeyCode::Up) => self.browse(key.code),
            (Mode::Filling(mut form), _) => {
                form.press(key);
                self.enter(Mode::Filling(form))
            }
            (Mode::Searching, _) => {
                self.search.press(key);
                self.list_afresh();
                self.enter(Mode::Searching)
            }
        };
        errand.inspect(|_| self.message = Some(Ok("working…".into())))
    }

    fn browse(&mut self, key: KeyCode) -> Option<Errand> {
        let page = self.page_length.max(1) as isize;
        match key {
            KeyCode::Char('q') => self.is_done = true,
            KeyCode::Down | KeyCode::Char('j') => self.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll(-1),
            KeyCode::PageDown => self.scroll(page),
            KeyCode::PageUp => self.scroll(-page),
            KeyCode::End | KeyCode::Char('G') => self.scroll(isize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.scroll(isize::MIN),
            KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace if self.focus.is_some() => self.focus = None,
            KeyCode::Esc => self.turn_to(self.tab as usize),
            KeyCode::Tab | KeyCode::Right => self.turn_to(self.tab as usize + 1),
            KeyCode::BackTab | KeyCode::Left => self.turn_to(self.tab as usize + Tab::ALL.len() - 1),
            KeyCode::Char(digit @ '1'..='4') => self.turn_to(digit as usize - '1' as usize),
            KeyCode::Char('/') => (self.mode, self.focus) = (Mode::Searching, None),
            KeyCode::Enter if self.tab == Tab::Checks => {
                (self.focus, self.closeup, self.closeup_scroll) = (self.chosen().map(|(id, _)| id), None, 0);
            }
            KeyCode::Char('a') => return self.enter(Mode::Filling(self.blank_form()?)),
            KeyCode::Char(letter) => return self.act(letter),
            _ => {}
        }
        None
    }

    fn act(&mut self, letter: char) -> Option<Errand> {
        let (id, name) = self.chosen().filter(|(id, _)| self.focus.as_ref().is_none_or(|focus| focus == id))?;
        let (at, remove) = (self.listed[self.selected], |removal| Errand::Remove(Box::new(removal)));
        let (question, errand) = match (self.tab, letter) {
            (Tab::Checks, 'e') => return Some(Errand::EditCheck(id)),
            (Tab::Alerts, 'e') => return Some(Errand::EditAlert(id)),
            (Tab::Checks, 's') => {
                // A comma would part the name in two.
                return self
                    .enter(Mode::Filling(silence_form().with("checks", if name.contains(',') { id } else { name })));
            }
            (Tab::Checks, 'p') => return Some(Errand::SwitchCheck(id, !self.picture.checks[at].disabled)),
            (Tab::Alerts, 'p') => return Some(Errand::SwitchAlert(id, !self.picture.alerts[at].disabled)),
            (Tab::Checks, 't') => (format!("Send a made-up outage of {name} to its alerts?"), Errand::TestCheck(id)),
            (Tab::Alerts, 't') => (format!("Send a test message through {name}?"), Errand::TestAlert(id)),
            (Tab::Checks, 'd') => (format!("Remove {name} and its history?"), remove(Mutation::RemoveCheck(id))),
            (Tab::Alerts, 'd') => (format!("Remove {name}?"), remove(Mutation::RemoveAlert(id))),
            (Tab::Silences, 'd') => (format!("End {name}?"), remove(Mutation::RemoveSilence(id))),
            _ => return None,
        };
        self.enter(Mode::Asking(question, errand))
    }

    fn blank_form(&self) -> Option<Form> {
        match self.tab {
            Tab::Checks => Some(Form::of(&Check::default(), CheckKind::WORDS)),
            Tab::Alerts => Some(Form::of(&Alert::new(String::new(), String::new(), AlertKind::Smtp), AlertKind::WORDS)),
            Tab::Silences => Some(silence_form()),
            Tab::Peers => None,
        }
    }

    /// Its id and its name.
    fn chosen(&self) -> Option<(String, String)> {
        let (id, name) = self.tab.identify(&self.picture, *self.listed.get(self.selected)?);
        Some((id.into(), name.into()))
    }

    fn enter(&mut self, mode: Mode) -> Option<Errand> {
        self.mode = mode;
        None
    }

    fn turn_to(&mut self, tab: usize) {
        (self.tab, self.search, self.focus) = (Tab::ALL[tab % Tab::ALL.len()], Input::default(), None);
        self.list_afresh();
    }

    fn list_afresh(&mut self) {
        (self.listed, self.selected) = (self.tab.search(&self.picture, &self.search.text()), 0);
    }

    fn scroll(&mut self, lines: isize) {
        match self.focus {
            Some(_) => self.closeup_scroll = self.closeup_scroll.saturating_add_signed(lines.clamp(-9999, 9999) as i16),
            None => self.select(self.selected.saturating_add_signed(lines)),
        }
    }

    fn select(&mut self, at: usize) {
        self.selected = at.min(self.listed.len().saturating_sub(1));
    }
}

fn silence_form() -> Form {
    Form::of(&Silence::default(), &[]).with("ends", "1h".into())
}
