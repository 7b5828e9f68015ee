package tether

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
)

// A Store is the state directory that holds the records. UUIDs and handoffs' IDs must be safe as file names.
type Store string

func (s Store) dir() string { return filepath.Join(string(s), "tethers") }

func (s Store) markPath(uuid string) string { return filepath.Join(s.dir(), "guest-"+uuid+".json") }
func (s Store) homePath(handoff string) string {
	return filepath.Join(s.dir(), "home-"+handoff+".json")
}
func (s Store) awayPath(handoff string) string {
	return filepath.Join(s.dir(), "away-"+handoff+".json")
}

// Mark has a guest tethered whenever it leaves. It can be repeated.
func (s Store) Mark(guest Guest) error {
	return durable.Save(s.markPath(guest.UUID), Mark{Guest: guest, Since: time.Now()})
}

// Unmark undoes Mark. It can be repeated.
func (s Store) Unmark(uuid string) error { return durable.Remove(s.markPath(uuid)) }

// IsMarked reports whether a guest is to be tethered when it leaves.
func (s Store) IsMarked(uuid string) bool {
	_, err := os.Stat(s.markPath(uuid))
	return err == nil
}

// HasHome reports whether there may be such a record, even one that cannot be read.
func (s Store) HasHome(handoff string) bool { return mayExist(s.homePath(handoff)) }

// HasAway is like HasHome.
func (s Store) HasAway(handoff string) bool { return mayExist(s.awayPath(handoff)) }

func mayExist(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// Marks returns those that it could read, along with the errors of the others.
func (s Store) Marks() ([]Mark, error) { return durable.LoadAll[Mark](s.markPath("*")) }

// Homes is like Marks.
func (s Store) Homes() ([]Home, error) { return durable.LoadAll[Home](s.homePath("*")) }

// Aways is like Marks.
func (s Store) Aways() ([]Away, error) { return durable.LoadAll[Away](s.awayPath("*")) }

// NeedsServer reports whether any guest is away from home, with this host at one end.
func (s Store) NeedsServer() bool {
	homes, _ := filepath.Glob(s.homePath("*")) // The patterns are sound.
	aways, _ := filepath.Glob(s.awayPath("*"))
	return len(homes)+len(aways) > 0
}

// UpdateHome does nothing if the record has gone, and removes one that is left without ends.
func (s Store) UpdateHome(handoff string, change func(*Home)) error {
	return update(s.homePath(handoff), func(home *Home) error {
		before := slices.Clone(home.Ends)
		change(home)
		switch {
		case len(home.Ends) == 0:
			return durable.Remove(s.homePath(handoff))
		case slices.Equal(home.Ends, before):
			return nil
		}
		return durable.Save(s.homePath(handoff), home)
	})
}

// EndHome takes the guest's taps off this host's networks.
func (s Store) EndHome(handoff string) error {
	return s.UpdateHome(handoff, func(home *Home) { home.Ends = nil })
}

// UpdateAway does nothing if the record has gone.
func (s Store) UpdateAway(handoff string, change func(*Away)) error {
	return update(s.awayPath(handoff), func(away *Away) error {
		change(away)
		away.Revision++
		return durable.Save(s.awayPath(handoff), away)
	})
}

// RemoveAway is for the server, once the record's bridges have gone.
func (s Store) RemoveAway(handoff string) error {
	return update(s.awayPath(handoff), func(*Away) error { return durable.Remove(s.awayPath(handoff)) })
}

// update holds a lock, since the daemon, the server and commands all change records.
func update[R durable.Versioned](path string, change func(*R) error) error {
	lock, err := durable.Lock(filepath.Dir(path), unix.LOCK_EX)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	record, err := durable.Load[R](path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return change(&record)
}
