package virt

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

// The guest agent gets its commands as they are, since libvirt's own calls to freeze, thaw and trim have no time
// limit. libvirt marks the domain as tainted for that.

const (
	// Windows gives up a freeze after 10 s too.
	freezeLimit = 10 * time.Second
	agentLimit  = 5 * time.Second
)

// ErrAgentRefuses means that the agent has answered with a failure. After any other error, it may yet do as it was told.
var ErrAgentRefuses = errors.New("the guest agent refuses")

func askAgent[R int | string | trimAnswer](d Domain, name string, limit time.Duration) (R, error) {
	var answer struct{ Return R }
	command := fmt.Sprintf(`{"execute": %q}`, name)
	text, err := d.conn.api.QEMUDomainAgentCommand(d.handle, command, int32(limit.Seconds()), 0)
	switch {
	case err != nil && strings.Contains(err.Error(), name):
		// libvirt's code for this differs between releases, but no other error of its names the command.
		err = fmt.Errorf("%w: %w", ErrAgentRefuses, err)
	case err == nil:
		err = json.Unmarshal([]byte(strings.Join(text, "")), &answer)
	}
	return answer.Return, err
}

// ID is new each time that the domain is started, until its host is rebooted.
func (d Domain) ID() int32 { return d.handle.ID }

// IsFrozen reports whether anyone has had the agent freeze the guest's file systems.
func (d Domain) IsFrozen() (bool, error) {
	status, err := askAgent[string](d, "guest-fsfreeze-status", agentLimit)
	return status == "frozen", err
}

// Freeze has the guest flush its file systems, and hold all writes to them. It returns how many there are.
func (d Domain) Freeze() (int, error) { return askAgent[int](d, "guest-fsfreeze-freeze", freezeLimit) }

// Thaw returns how many file systems were still frozen. It also works during a backup.
func (d Domain) Thaw() (int, error) { return askAgent[int](d, "guest-fsfreeze-thaw", agentLimit) }

// A TrimmedPath is a file system that the agent has tried to trim.
type TrimmedPath struct {
	Path string `json:"path"`
	// Error is "" if it could.
	Error string `json:"error"`
}

type trimAnswer struct {
	Paths []TrimmedPath `json:"paths"`
}

// TrimFileSystems has the guest discard the free space of all that it has mounted.
func (d Domain) TrimFileSystems(limit time.Duration) ([]TrimmedPath, error) {
	answer, err := askAgent[trimAnswer](d, "guest-fstrim", limit)
	return answer.Paths, err
}
