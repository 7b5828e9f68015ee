package lab

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
)

// A Ledger is a client of a guest from SQLiteSpec. It commits numbered transactions, one at a time, and logs when
// each is acknowledged. The zero value is ready for a new guest.
type Ledger struct {
	database *database
	ended    chan error // has the one result of commitAll

	mu sync.Mutex
	// entries has transaction N at N-1.
	entries []entry
}

type entry struct {
	// amount is random, which tells a transaction from a lost one that had the same number.
	amount       int64
	acknowledged time.Time
}

// An Audit compares a database with the client's log. Each figure is the number of a transaction.
type Audit struct {
	Due          int // the last that was acknowledged before the point
	Found        int // the last in the database, which has all before it too
	Acknowledged int // the last of all
}

// Lost counts the acknowledged transactions that the database lacks.
func (a Audit) Lost() int { return max(0, a.Acknowledged-a.Found) }

// Audit waits until a domain has booted. It fails unless its database is sound, has every transaction that was
// acknowledged before the point, and has only what the client has sent.
func (l *Ledger) Audit(h *Host, domain string, point time.Time) (Audit, error) {
	db, err := dialDatabase(h, domain)
	if err != nil {
		return Audit{}, err
	}
	defer db.Close()
	return l.audit(db, point)
}

// Resume is Audit, after which the client commits to that domain until Stop. It goes on from what it has found there.
func (l *Ledger) Resume(h *Host, domain string, point time.Time) (Audit, error) {
	db, err := dialDatabase(h, domain)
	if err != nil {
		return Audit{}, err
	}
	audit, err := l.audit(db, point)
	if err != nil {
		db.Close()
		return audit, err
	}
	l.entries = l.entries[:audit.Found]
	l.database = db
	l.ended = make(chan error, 1)
	go func() { l.ended <- l.commitAll() }()
	return audit, nil
}

// Stop follows each Resume. It fails if the database has refused a transaction, and not if it has died.
func (l *Ledger) Stop() error {
	l.database.Close()
	if err := <-l.ended; !errors.Is(err, errHungUp) {
		return err
	}
	return nil
}

// AcknowledgedBefore returns the number of the last transaction that was acknowledged before a moment.
func (l *Ledger) AcknowledgedBefore(moment time.Time) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	for number := len(l.entries); number > 0; number-- {
		if at := l.entries[number-1].acknowledged; !at.IsZero() && at.Before(moment) {
			return number
		}
	}
	return 0
}

func (l *Ledger) commitAll() error {
	const rest = 10 * time.Millisecond
	for ; ; time.Sleep(rest) {
		if err := l.commit(); err != nil {
			return err
		}
	}
}

// commit changes two tables, so that half a transaction would show.
func (l *Ledger) commit() error {
	const transaction = "BEGIN; INSERT INTO entries VALUES (%d, %d, zeroblob(200)); " +
		"UPDATE balance SET total = total + %[2]d; COMMIT;"
	amount := rand.Int64N(1 << 32)
	l.mu.Lock()
	l.entries = append(l.entries, entry{amount: amount})
	number := len(l.entries)
	l.mu.Unlock()

	if _, err := l.database.query(fmt.Sprintf(transaction, number, amount), "'committed'"); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries[number-1].acknowledged = time.Now()
	return nil
}

func (l *Ledger) audit(db *database, point time.Time) (Audit, error) {
	const columns = "count(*), coalesce(max(number), 0), coalesce(sum(amount), 0), (SELECT total FROM balance), " +
		"(SELECT * FROM pragma_integrity_check) FROM entries"
	row, err := db.query("", columns)
	if err != nil {
		return Audit{}, err
	}
	audit := Audit{Due: l.AcknowledgedBefore(point), Acknowledged: l.AcknowledgedBefore(time.Now())}
	var count int
	var sum, balance int64
	var integrity string
	if _, err := fmt.Sscan(row, &count, &audit.Found, &sum, &balance, &integrity); err != nil || integrity != "ok" {
		return audit, fmt.Errorf("the database is damaged: %s", row)
	}
	switch {
	case count != audit.Found:
		return audit, fmt.Errorf("the database has only %d of the transactions up to %d", count, audit.Found)
	case sum != balance:
		return audit, fmt.Errorf("the database has half a transaction: entries of %d, and a balance of %d", sum, balance)
	case !l.hasSent(count, sum):
		return audit, fmt.Errorf("the database's %d transactions are not those that the client has sent", count)
	case audit.Found < audit.Due:
		return audit, fmt.Errorf("the database ends at transaction %d, and %d was acknowledged before the point of %s",
			audit.Found, audit.Due, point.Format(time.StampMilli))
	}
	return audit, nil
}

// hasSent reports whether the first transactions have this sum.
func (l *Ledger) hasSent(count int, sum int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if count > len(l.entries) {
		return false
	}
	for _, sent := range l.entries[:count] {
		sum -= sent.amount
	}
	return sum == 0
}
