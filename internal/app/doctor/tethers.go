package doctor

import (
	"fmt"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

func (e *exam) tethers() {
	tethers, err := tether.Store(config.StateDir).List()
	if err != nil {
		e.note(Problem, "tether", err.Error(),
			"restore that file, or remove it and run `handoff tether release` where the guest is")
	}
	for _, t := range tethers {
		which := fmt.Sprintf("that of domain %q with %s", t.Domain, t.Peer)
		switch {
		case t.State == control.TetherEnding && t.Problem != "":
			e.note(Advice, "tether", which+" has ended, and home has yet to hear that: "+t.Problem,
				"if that host is gone for good, run `handoff tether release --force` here")
		case t.State == control.TetherDown && t.Side == control.Home:
			e.note(Problem, "tether", which+" is down: "+t.Problem,
				"mend that, or run `handoff tether release` where the guest is; "+
					"if that host is gone for good, run it here with --force")
		case t.State == control.TetherDown:
			e.note(Problem, "tether", which+" is down: "+t.Problem, "mend that, or run `handoff tether release` here")
		case t.State == control.TetherUp && t.Transport == string(tunnel.TCP):
			e.note(Advice, "tether", which+" runs over TCP, which is slow on a link that loses packets",
				"open the daemon's port for UDP too, on either host")
		case t.State == control.TetherUp:
			e.note(OK, "tether", which+" is up", "")
		}
	}
}
