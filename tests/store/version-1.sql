-- A store as schema version 1 left it. Every later dgw must open it whole, so this file never changes.
CREATE TABLE dgw_schema (version BIGINT NOT NULL);
INSERT INTO dgw_schema VALUES (1);

CREATE TABLE dgw_locations (identity {text} PRIMARY KEY, pool TEXT NOT NULL, is_pattern BIGINT NOT NULL) {clustered};
CREATE INDEX dgw_patterns ON dgw_locations (identity) WHERE is_pattern = 1;
INSERT INTO dgw_locations VALUES
    ('imsi:001010000000001', 'east', 0), ('sip:alice@ims.example.org', 'east', 0), ('tel:+1555*', 'west', 1);

CREATE TABLE dgw_history (
    version BIGINT PRIMARY KEY, stamp BIGINT NOT NULL, at BIGINT NOT NULL,
    source TEXT NOT NULL, summary TEXT NOT NULL, has_changes BIGINT NOT NULL
);
INSERT INTO dgw_history VALUES
    (0, 0, 0, '', '', 0), (1, 77, 1797746400, 'dgw import of a.csv, by root', 'imported 3 rows: 3 added, 0 moved', 1);

CREATE TABLE dgw_changes (version BIGINT NOT NULL, identity {text} NOT NULL, pool TEXT);
CREATE INDEX dgw_changes_by_version ON dgw_changes (version);
INSERT INTO dgw_changes SELECT 1, identity, pool FROM dgw_locations;
