package doctor

import "handoff/internal/config"

// doubts reports the settings that load, but name something which is not there or cannot work.
func (e *exam) doubts() {
	for _, doubt := range e.settings.Warnings(config.Dir) {
		level := Advice
		if doubt.IsSerious {
			level = Problem
		}
		e.note(level, "configuration", doubt.Text,
			"mend that line and send the daemon SIGHUP, or make what it names")
	}
}
