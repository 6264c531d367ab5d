-- What schema version 2 added to version-1.sql, under a key of 64 zeroes. This file never changes.
UPDATE dgw_schema SET version = 2;
CREATE TABLE dgw_hss (catalog BIGINT NOT NULL, fingerprint TEXT, last_notice BIGINT NOT NULL);
CREATE TABLE dgw_subscriptions (
    id {serial} PRIMARY KEY, pool TEXT NOT NULL, subscription TEXT NOT NULL, state TEXT NOT NULL
);
CREATE TABLE dgw_identities (
    identity {text} PRIMARY KEY, pool TEXT NOT NULL, is_pattern BIGINT NOT NULL, subscription BIGINT NOT NULL
) {clustered};
CREATE INDEX dgw_wildcards ON dgw_identities (identity) WHERE is_pattern = 1;
CREATE TABLE dgw_profiles (name {text} PRIMARY KEY, xml TEXT NOT NULL);
CREATE TABLE dgw_retired (identity {text} PRIMARY KEY, sqn BIGINT NOT NULL) {clustered};
CREATE TABLE dgw_notices (id {serial} PRIMARY KEY, command BIGINT NOT NULL, due BIGINT NOT NULL, attempts BIGINT NOT NULL, notice TEXT NOT NULL);
CREATE INDEX dgw_notices_by_due ON dgw_notices (command, due, id);
CREATE VIEW dgw_located AS
    SELECT identity, pool, is_pattern FROM dgw_locations UNION ALL
    SELECT identity, pool, is_pattern FROM dgw_identities i
    WHERE NOT EXISTS (SELECT 1 FROM dgw_locations l WHERE l.identity = i.identity);

INSERT INTO dgw_hss VALUES (5, 'txmHAL7Uvkh40c03dXEADg==', 2);
INSERT INTO dgw_subscriptions VALUES
    (1, 'local', '{"privates":[{"impi":"stored@IMS.example.org\tstored@ims.example.org","aka":{"keys":"1JRlUE3uIwKQ7l/EqBa6FHTLnjSx2giPhZg6ByIk6wCZ9d8BYOfZUAlkrcm0OO7T","amf":47545},"digest":{"realm":"IMS.example.org","hashes":"86vgPPLMdkj7YrqOBcCwwvguci1b+PnPf8XircaVfRStIc+vHNexrFt6rM/khFB3"},"lines":["line"],"address":"192.0.2.1","scheme":"aka"}],"sets":[{"publics":[{"impu":"sip:stored@ims.example.org","profile":"voicemail"},{"impu":"tel:+15550100009","barred":true,"profile":"voicemail","display_name":"Stored"}],"privates":[0]},{"publics":[{"impu":"sip:room-!.*!@ims.example.org","psi":true,"server":"sip:as"}],"privates":[0]}],"capabilities":{"mandatory":[1],"optional":[2],"servers":["sip:liked"]},"charging":{"ecf":["aaa://ecf"],"ccf":["aaa://ccf"]},"roaming":["*.partner"],"disabled":true,"loose_route":true}', '{"privates":[{"sqn":3200,"uses_digest":true}],"sets":[{"registrations":[{"private":0,"restoration":"AAACiYAAADQAACivAAACgIAAABMAACivPHNpcDpwPgAAAAKBgAAAEwAAKK88c2lwOmM+AA=="}],"pending":[0],"is_stale":true},{"is_kept":true}],"server":{"name":"sip:scscf.ims.example.org:6060","host":"scscf.ims.example.org","realm":"ims.example.org","via":"edge.ims.example.org","features":4},"may_reassign":true}');
INSERT INTO dgw_identities VALUES
    ('sip:room-!.*!@ims.example.org', 'local', 1, 1),
    ('sip:stored@ims.example.org', 'local', 0, 1),
    ('stored@ims.example.org', 'local', 0, 1),
    ('tel:+15550100009', 'local', 0, 1);
INSERT INTO dgw_profiles VALUES
    ('voicemail', '<InitialFilterCriteria><Priority>1</Priority><ApplicationServer><ServerName>sip:voicemail</ServerName></ApplicationServer></InitialFilterCriteria>');
INSERT INTO dgw_retired VALUES ('gone@ims.example.org', 640);
INSERT INTO dgw_notices VALUES
    (1, 305, 0, 1, '{"server":{"name":"sip:scscf.ims.example.org:6060","host":"scscf.ims.example.org","realm":"ims.example.org","via":"edge.ims.example.org","features":4},"impi":"gone@ims.example.org","impus":["sip:gone@ims.example.org"],"news":{"update":{"profile":true,"charging":false,"digest":false}}}'),
    (2, 304, 0, 0, '{"server":{"name":"sip:scscf.ims.example.org:6060","host":"scscf.ims.example.org","realm":"ims.example.org","via":"edge.ims.example.org","features":4},"impi":"gone@ims.example.org","impus":["sip:gone@ims.example.org"],"news":{"termination":{"reason":"permanent-termination","text":"Goodbye"}}}');
