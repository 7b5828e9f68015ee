package bandwidth

import (
	"strings"
	"testing"
	"time"
)

// at takes a time such as "Mon 08:00".
func at(t *testing.T, when string) time.Time {
	t.Helper()
	name, clock, _ := strings.Cut(when, " ")
	weekday, err := parseWeekday(name)
	sinceMidnight, clockErr := parseClock(clock)
	if err != nil || clockErr != nil {
		t.Fatal(err, clockErr)
	}
	sunday := time.Date(2027, time.January, 3, 0, 0, 0, 0, time.FixedZone("east", 9*3600))
	return sunday.AddDate(0, 0, int(weekday)).Add(sinceMidnight)
}

func TestSchedules(t *testing.T) {
	const mbit = 125_000
	for text, rates := range map[string]map[string]int64{
		"8 Mbit/s": {"Sun 00:00": 8, "Sat 23:59": 8},
		"Mon-Fri 08:00-18:00 2 Mbit/s, 20 Mbit/s": {
			"Mon 07:59": 20, "Mon 08:00": 2, "Fri 17:59": 2, "Fri 18:00": 20, "Sat 12:00": 20,
		},
		"9:00 – 17:30 1mbit":                    {"Sun 09:00": 1, "Wed 17:30": 0},
		"Sat 22:00-06:00 unlimited; 1 Mbit/s":   {"Sat 05:00": 1, "Sat 22:00": 0, "Sun 05:59": 0, "Sun 22:00": 1},
		"fri-MON 3 Mbit/s,":                     {"Thu 23:59": 0, "Fri 00:00": 3, "Mon 23:59": 3, "Tue 00:00": 0},
		"Saturday, Tues 18:00-24:00 4 Mbit/s":   {"Sat 23:59": 4, "Tue 18:00": 4, "Sun 00:00": 0, "Mon 19:00": 0},
		"Mon 1 Mbit/s, 00:00-12:00 2 Mbit/s, 0": {"Mon 01:00": 1, "Tue 01:00": 2, "Tue 13:00": 0},
	} {
		var schedule Schedule
		if err := schedule.UnmarshalText([]byte(text)); err != nil {
			t.Errorf("%q: %v", text, err)
			continue
		}
		for when, want := range rates {
			if got := schedule.At(at(t, when)); got != want*mbit {
				t.Errorf("%q gives %d bytes a second on %s, want %d", text, got, when, want*mbit)
			}
		}
	}
}

func TestUnclearSchedulesAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"":                              "not a clear rate",
		"0,5 Mbit/s":                    "not a clear rate",
		"Mon 0,5 Mbit/s":                "decimal",
		"Mon-Fri":                       "Rules are written like",
		"Mon-Fry 2 Mbit/s":              `"Fry" is not a day`,
		"08:00-25:00 2 Mbit/s":          "from 00:00 to 24:00",
		"08:00-08:00 2 Mbit/s":          "covers no time",
		"8-18 2 Mbit/s":                 "Days and hours come before",
		"2 Mbit/s 08:00-18:00":          "Days and hours come before",
		"20 Mbit/s, 08:00-18:00 1 Mbps": "comes last",
		"08:00-18:00 1 kbit/s":          "the least is",
	} {
		if err := new(Schedule).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzSchedule(f *testing.F) {
	f.Add("Sat,Sun 22:00-06:00 2 MiB/s; 20 Mbit/s", int64(0))
	f.Fuzz(func(t *testing.T, text string, seconds int64) {
		var schedule Schedule
		if schedule.UnmarshalText([]byte(text)) != nil {
			return
		}
		if rate := schedule.At(time.Unix(seconds, 0)); rate != 0 && rate < leastRate {
			t.Errorf("%q gives %d bytes a second", text, rate)
		}
	})
}
