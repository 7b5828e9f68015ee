package doctor

import "handoff/internal/config"

// doubts reports the settings that load, but name something which is not there or cannot work.
func (e *exam) doubts() {
	for _, doubt := range e.settings.Doubts(config.Dir) {
		level := Advice
		if doubt.IsGrave {
			level = Problem
		}
		e.note(level, "configuration", doubt.Found,
			"mend that line and send the daemon SIGHUP, or make what it names")
	}
}
