# A hardware and software system with version and structural redundancy, after O. Mulyak, V. Yakovyna and
# B. Volochiy, "The influence of software reliability models on the reliability measures of hardware and
# software systems" (title translated from Ukrainian).
# A main system of n modules and a standby system of k modules share hot and cold spares.
#
# The paper describes the system in words; its graph of 121 states is not in the text. These rules are
# written from the words and are not tuned to its results. From the paper: every rate and time below but
# switch_time, and one hot spare with the rest cold.
#
# Assumed, where the paper is silent:
#  1. n = k = 2, since the few equations that it prints have two terms each of twice a module's rate.
#     One cold spare.
#  2. The switch-over takes 1 min: the paper names it and gives no value. The system is down meanwhile.
#     Putting a spare in a module's place takes as long, and the main system is served first.
#  3. A system works when it has all its modules and its software runs. Load stays where it is until that
#     system stops working, and moves only if the other one works. Switch and diagnostics never fail.
#  4. Installed modules and hot spares suffer hardware failures; cold spares do not. One crew repairs one
#     module at a time, which returns as a spare. A cold spare turns hot as soon as a hot one is gone.
#  5. Software faults and failures strike each installed module of a system whose software runs, in the
#     main and the standby system independently, and stop that whole system. Spares have none.
#  6. A software failure lasts until the next version is ready. Work on it starts at the first failure, and
#     it is installed in both systems at once. The third version has faults but no failures: the paper
#     gives intensities for two.
#  7. All times are exponential.
#
#   archrel availability models/version-redundancy.yaml --horizon "5000 h"
archrel: 1
name: Version and structural redundancy
time_unit: h
parameters:
  n: 2
  k: 2
  hot_spares: 1
  cold_spares: 1
  hardware_failure: 1e-4        # intensities are per module and hour
  software_fault: 1e-2          # cleared by a restart
  first_version: 1.221e-3       # software failures, cleared by an update: the complexity-index figures
  second_version: 7.286e-8
  restart_time: 6 min
  switch_time: 1 min
  repair_time: 200 h
  first_update_time: 100 h
  second_update_time: 200 h
  RUNS: 0                       # names for the values of main_software and standby_software
  RESTARTS: 1
  FAILED: 2
state:
  main: n                       # modules in place
  standby: k
  spares: hot_spares + cold_spares
  main_software: RUNS
  standby_software: RUNS
  version: 1
  on_standby: 0                 # 1 while the standby system carries the load
events:
  main hardware failure:
    when: main > 0
    rate: main * hardware_failure
    then: {main: main - 1}
  standby hardware failure:
    when: standby > 0
    rate: standby * hardware_failure
    then: {standby: standby - 1}
  hot spare failure:
    when: spares > 0
    rate: min(spares, hot_spares) * hardware_failure
    then: {spares: spares - 1}
  spare into main:
    when: spares > 0 and main < n
    rate: 1 / switch_time
    then: {main: main + 1, spares: spares - 1}
  spare into standby:
    when: spares > 0 and main == n and standby < k
    rate: 1 / switch_time
    then: {standby: standby + 1, spares: spares - 1}
  repair:
    when: main + standby + spares < n + k + hot_spares + cold_spares
    rate: 1 / repair_time
    then: {spares: spares + 1}

  main software fault:
    when: main_software == RUNS
    rate: main * software_fault
    then: {main_software: RESTARTS}
  standby software fault:
    when: standby_software == RUNS
    rate: standby * software_fault
    then: {standby_software: RESTARTS}
  main restart:
    when: main_software == RESTARTS
    rate: 1 / restart_time
    then: {main_software: RUNS}
  standby restart:
    when: standby_software == RESTARTS
    rate: 1 / restart_time
    then: {standby_software: RUNS}

  main software failure:
    when: main_software == RUNS and version < 3
    rate: main * ((version == 1) * first_version + (version == 2) * second_version)
    then: {main_software: FAILED}
  standby software failure:
    when: standby_software == RUNS and version < 3
    rate: standby * ((version == 1) * first_version + (version == 2) * second_version)
    then: {standby_software: FAILED}
  update:
    when: main_software == FAILED or standby_software == FAILED
    rate: (version == 1) / first_update_time + (version == 2) / second_update_time
    then: {version: version + 1, main_software: RUNS, standby_software: RUNS}

  switch to standby:
    when: >-
      not on_standby and not (main == n and main_software == RUNS)
      and standby == k and standby_software == RUNS
    rate: 1 / switch_time
    then: {on_standby: 1}
  switch to main:
    when: >-
      on_standby and not (standby == k and standby_software == RUNS)
      and main == n and main_software == RUNS
    rate: 1 / switch_time
    then: {on_standby: 0}
up: >-
  (not on_standby and main == n and main_software == RUNS)
  or (on_standby and standby == k and standby_software == RUNS)
