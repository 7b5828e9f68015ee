package doctor

import (
	"context"
	"fmt"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
)

// guests finds the records that cannot be read, and the definitions that guests have left here.
func (e *exam) guests(ctx context.Context) {
	// Other checks report a daemon or a libvirt that does not answer.
	status, _ := control.Client(control.Socket(config.RunDir)).Status()
	for _, problem := range status.Problems {
		e.note(Problem, "records", problem, "see docs/troubleshooting.md")
	}
	records, _ := ownership.Store(config.StateDir).List() // Those that cannot be read are among the problems.
	_ = virt.WithConn(ctx, func(conn *virt.Conn) error {
		for _, record := range records {
			if record.Departure != nil {
				e.leftDefinition(conn, record)
			}
		}
		return nil
	})
}

func (e *exam) leftDefinition(conn *virt.Conn, record ownership.GuestRecord) {
	domain, err := conn.Lookup(record.UUID)
	if err != nil {
		return
	}
	if state, err := domain.State(); err != nil || state != virt.Off {
		return
	}
	peer := record.Departure.Peer.NameIn(e.settings)
	found := fmt.Sprintf("domain %q has moved to %s, and is still defined here", domain.Name(), peer)
	undefine := "`virsh undefine " + record.UUID + "`"
	if autostarts, _ := domain.Autostarts(); autostarts {
		e.note(Problem, "definition", found+", and starts with this host",
			"run `virsh autostart --disable "+record.UUID+"`; if the guest is defined there, run "+undefine)
		return
	}
	e.note(Advice, "definition", found, "if the guest is defined there, and you do not need this one, run "+undefine)
}
