//! Shares out what the whole process has only so much of.

use crate::util::threads::lock;
use std::sync::{Arc, Mutex};

/// Each client is sure of its `own` amount, whatever the others take. Beyond that they draw on a common one.
pub struct Allowance {
    own: u64,
    drawn: Mutex<u64>,
}

/// What one client has taken of an allowance.
#[derive(Clone)]
pub struct Account {
    allowance: &'static Allowance,
    used: Arc<Mutex<u64>>,
}

/// Is given back when it is dropped.
pub struct Loan {
    account: Account,
    amount: u64,
}

impl Allowance {
    pub const fn new(own: u64) -> Self {
        Self { own, drawn: Mutex::new(0) }
    }

    pub fn account(&'static self) -> Account {
        Account { allowance: self, used: Arc::default() }
    }
}

impl Account {
    pub fn take(&self, amount: u64, common: u64) -> Option<Loan> {
        self.change(|used| used.saturating_add(amount), common).then(|| Loan { account: self.clone(), amount })
    }

    fn change(&self, change: impl FnOnce(u64) -> u64, common: u64) -> bool {
        let (mut used, mut drawn) = (lock(&self.used), lock(&self.allowance.drawn));
        let (wanted, beyond) = (change(*used), |used: u64| used.saturating_sub(self.allowance.own));
        let total = (*drawn - beyond(*used)).saturating_add(beyond(wanted));
        let allowed = total <= common.max(*drawn);
        if allowed {
            (*used, *drawn) = (wanted, total);
        }
        allowed
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.account.change(|used| used - self.amount, 0);
    }
}
