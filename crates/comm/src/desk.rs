//! Questions to other processes, which answer them between their own work and whenever they wait.

use std::cell::RefCell;

use crate::comm::{decoded, encoded};
use crate::prelude::*;
use crate::transport::Posted;
use crate::{Channel, Comm, Mail, Message};

/// From the bytes of a question to those of its answer.
type Clerk<'a> = Box<dyn Fn(&[u8]) -> Vec<u8> + 'a>;

/// Where a process answers others, with no collective call. From the first question until [`Desk::close`] it must wait for
/// others only through the desk, or they might wait for its answer in turn.
pub struct Desk<'a> {
    comm: Comm,
    /// One for each kind of question.
    clerks: Vec<Clerk<'a>>,
    answers: RefCell<Vec<Posted>>,
}

impl<'a> Desk<'a> {
    /// It takes no questions yet.
    pub fn new(comm: &Comm) -> Self {
        Self { comm: comm.clone(), clerks: Vec::new(), answers: RefCell::default() }
    }

    /// Whether it takes any.
    pub fn is_open(&self) -> bool {
        !self.clerks.is_empty()
    }

    /// Takes a further kind of question, and returns its number. All processes add the same kinds in the same order.
    pub fn open<Q: Message, A: Message>(&mut self, answer: impl Fn(Vec<Q>) -> A + 'a) -> usize {
        self.clerks.push(Box::new(move |bytes| encoded(&answer(decoded::<(usize, _)>(bytes).1))));
        self.clerks.len() - 1
    }

    /// Answers the questions that have come, and tells whether there were any.
    pub fn serve(&self) -> bool {
        let mut has_served = false;
        while let Some((from, question)) = self.is_open().then(|| self.comm.transport().question()).flatten() {
            let answer = self.clerks[decoded::<usize>(&question)](&question);
            let mut answers = self.answers.borrow_mut();
            answers.retain_mut(|answer| !answer.has_left());
            answers.push(self.comm.transport().post((from, Channel::Answer), answer));
            has_served = true;
        }
        has_served
    }

    /// Sends each process its questions of this kind, does the work, and returns the answers in the order of the processes.
    pub fn ask<Q: Message, A: Message>(&self, kind: usize, questions: &Mail<Q>, work: impl FnOnce()) -> Vec<A> {
        let transport = self.comm.transport();
        let post = |(&to, list): (&usize, &Vec<Q>)| transport.post((to, Channel::Question), encoded(&(kind, list)));
        let _posted: Vec<_> = questions.iter().map(post).collect();
        self.serve();
        work();
        questions
            .keys()
            .map(|&from| decoded(&transport.receive((from, Channel::Answer), &|| _ = self.serve())))
            .collect()
    }

    /// Answers until all processes are here, and then does as [`Comm::agree`]. Collective.
    pub fn close(self, outcome: Result<()>) -> Result<()> {
        let failure = self.comm.reduce_meanwhile(outcome.err(), &Option::or, &|| _ = self.serve());
        self.is_open().then(|| self.comm.transport().end_epoch());
        failure.map_or(Ok(()), Err)
    }
}
