package jobs

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"

	"handoff/internal/control"
	"handoff/internal/durable"
)

const (
	// historyOfEachKind is a bound for each kind alone, so that frequent warmings do not push the moves out.
	historyOfEachKind = 1000
	// recordGrowth has room for a job's problem, warnings and handoffs.
	recordGrowth = 32 << 10
)

// A Store is the state directory that has the lasting jobs and the history. The empty one keeps nothing.
type Store string

type record struct{ control.Job }

func (record) FormatVersion() int { return 1 }

// A lasting job's record has its room from the start, so that a full disk cannot keep an abort from it.
func (s Store) file(id string) durable.Reserved {
	stem := filepath.Join(string(s), "jobs", id)
	return durable.Reserved{Path: stem + ".json", Spare: stem + ".spare"}
}

func (s Store) historyPath(kind control.JobKind, name string) string {
	return filepath.Join(string(s), "history", string(kind), name+".json")
}

var idForm = regexp.MustCompile(`^[0-9A-Za-z_-]{1,64}$`)

func checkOrder(order control.JobOrder) error {
	if !idForm.MatchString(order.ID) || !slices.Contains(control.JobKinds(), order.Kind) {
		return fmt.Errorf("%q is no job of a kind that this release knows", order.ID)
	}
	return nil
}

func (s Store) saveAll(all []control.Job) error {
	for i, j := range all {
		err := checkOrder(j.JobOrder)
		if err == nil && s != "" && j.IsLasting() {
			err = s.file(j.ID).Reserve(record{j}, recordGrowth)
			i++
		}
		if err != nil {
			for _, saved := range all[:i] {
				err = errors.Join(err, s.file(saved.ID).Remove())
			}
			return err
		}
	}
	return nil
}

func (s Store) save(j control.Job) error {
	switch {
	case s == "" || !j.IsLasting():
		return nil
	case j.HasEnded():
		return s.file(j.ID).Remove()
	}
	return s.file(j.ID).Save(record{j})
}

// Open returns the lasting jobs that have not ended, oldest first, and the errors of those that cannot be read.
func (s Store) Open() (all []control.Job, unreadable []error) {
	if s == "" {
		return nil, nil
	}
	paths, _ := filepath.Glob(s.file("*").Path) // The pattern is well formed.
	for _, path := range paths {
		stored, err := durable.LoadReserved[record](path)
		if err == nil {
			err = checkOrder(stored.JobOrder)
		}
		if err == nil {
			all = append(all, stored.Job)
		} else if !errors.Is(err, fs.ErrNotExist) {
			unreadable = append(unreadable, fmt.Errorf("a job is lost (%w); remove %s, and repeat its command", err, path))
		}
	}
	slices.SortFunc(all, byStart)
	return all, unreadable
}

func byStart(a, b control.Job) int { return a.Started.Compare(b.Started) }

// Remember adds a job that has ended to the history, in place of any earlier word of it.
func (s Store) Remember(j control.Job) error {
	if err := checkOrder(j.JobOrder); err != nil {
		return err
	}
	name := j.Started.UTC().Format("20060102T150405.000") + "-" + j.ID
	if err := durable.Save(s.historyPath(j.Kind, name), record{j}); err != nil {
		return err
	}
	paths, err := filepath.Glob(s.historyPath(j.Kind, "*"))
	// One that began long ago may have ended only now.
	paths = slices.DeleteFunc(paths, func(path string) bool { return path == s.historyPath(j.Kind, name) })
	for _, old := range paths[:max(0, len(paths)+1-historyOfEachKind)] {
		_ = durable.Remove(old) // The next job tries again.
	}
	return err
}

// History returns the jobs that have ended, oldest first. A handoff that was no try of a job counts as a job of its
// own. It returns those that it could read along with the errors of the others.
func (s Store) History() (all []control.Job, err error) {
	if s == "" {
		return nil, nil
	}
	records, err := durable.LoadAll[record](s.historyPath("*", "*"))
	for _, stored := range records {
		all = append(all, stored.Job)
	}
	open, _ := s.Open() // Without one of them, its tries are listed too.
	isTry := map[string]bool{}
	for _, j := range slices.Concat(all, open) {
		for _, handoff := range j.Handoffs {
			// Where the job has not seen the outcome, the handoff's own record has it.
			isTry[handoff] = handoff != j.ID && !j.IsInDoubt || isTry[handoff]
		}
	}
	all = slices.DeleteFunc(all, func(j control.Job) bool { return isTry[j.ID] })
	slices.SortFunc(all, byStart)
	return all, err
}
